"""A fitted linear model, and its file."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse

from compopt import _archive, registry
from compopt.io._dataset import Layout
from compopt.typing import Array, Floats, Matrix

VERSION = 1


@dataclass(frozen=True, eq=False)
class Model:
    """All that it takes to predict from a new file: read that with `like=model.layout`."""

    #: The coefficients, one row for each feature.
    x: Floats
    intercept: float | Floats
    #: The loss's name.
    loss: str
    layout: Layout
    #: The sorted labels, or None for a regression.
    classes: Array | None = None
    #: Anything worth keeping that JSON can hold, such as the penalty.
    notes: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.loss, str):
            raise TypeError(f"loss must be a loss's name, not {type(self.loss).__name__}")
        shape = np.shape(self.x)
        if len(shape) not in (1, 2) or shape[0] != self.layout.n_features:
            raise ValueError(f"x has shape {shape}, but the layout has {self.layout.n_features} features")
        if np.shape(self.intercept) not in ((), shape[1:]):
            raise ValueError(f"x has shape {shape}, but the intercept has {np.shape(self.intercept)}")
        if not (np.isfinite(self.x).all() and np.isfinite(self.intercept).all()):
            raise ValueError("x and the intercept must be finite")

    def predict(self, X: Matrix) -> Array:
        """A label or a number for each row."""
        loss = registry.create("loss", self.loss)
        targets = loss.predict(self.margins(X))
        if self.classes is None:
            return targets
        codes, _ = loss.encode(self.classes)
        order = np.argsort(codes)
        return self.classes[order[np.searchsorted(codes, targets, sorter=order)]]

    def probabilities(self, X: Matrix) -> Floats:
        """One row for each row of X, and one column for each class."""
        probabilities = registry.create("loss", self.loss).probabilities(self.margins(X))
        if probabilities is None:
            raise ValueError(f"a model with the {self.loss} loss gives no probabilities")
        return probabilities

    def margins(self, X: Matrix) -> Floats:
        """X @ x + intercept."""
        X = X if sparse.issparse(X) else np.asarray(X)
        if X.ndim != 2 or X.shape[1] != len(self.x):
            raise ValueError(f"X has shape {X.shape}, but the model has {len(self.x)} features")
        with np.errstate(over="ignore", invalid="ignore"):
            margins = X @ self.x + self.intercept
        if not np.isfinite(margins).all():
            row = np.nonzero(~np.isfinite(margins))[0][0]
            raise ValueError(f"X[{row}] holds NaN, infinity or a value too large to predict from")
        return margins

    def save(self, path: _archive.PathLike) -> None:
        """Write the model. Whatever is at `path` stays until the new file is complete."""
        fields = {
            "x": np.asarray(self.x, np.float64),
            "intercept": np.asarray(self.intercept, np.float64),
            "loss": self.loss,
            "layout": asdict(self.layout),
            # By way of a list, so that text labels held as objects become plain text.
            "classes": None if self.classes is None else np.array(self.classes.tolist()),
            "notes": self.notes,
        }
        _archive.save(path, "model", VERSION, fields)

    @classmethod
    def load(cls, path: _archive.PathLike) -> Self:
        """Read a model. A damaged file, or one from a later format, is a ValueError."""
        fields = _archive.load(path, "model", VERSION)
        try:
            layout = fields["layout"]
            layout["columns"] = layout["columns"] and tuple(layout["columns"])
            fields.update(layout=Layout(**layout), intercept=fields["intercept"][()])
            return cls(**fields)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
