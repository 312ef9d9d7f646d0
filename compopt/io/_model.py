"""A fitted linear model, and its file."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse

from compopt import _archive, registry
from compopt._checks import as_numbers
from compopt.io._dataset import Layout
from compopt.io._recipe import VERSION, Recipe
from compopt.io._sparse import only_columns
from compopt.loss import Loss
from compopt.problem._product import is_frame, pieces, product
from compopt.typing import Array, Floats, Matrix


def _numbers(piece: Matrix) -> Matrix:
    array = piece if sparse.issparse(piece) else np.asarray(piece)
    return array if sparse.issparse(array) or array.dtype.kind in "biuf" else as_numbers("X", array)


def _product_with_rows(X: Matrix, rows: Array, values: Floats) -> Floats:
    """X @ x for a sparse X, and an x that is zero outside these rows."""
    total = np.zeros((X.shape[0], *values.shape[1:]))
    for lines, columns, piece in pieces(X):
        start, stop, _ = columns.indices(X.shape[1])
        within = slice(*np.searchsorted(rows, [start, stop]))
        total[lines] += only_columns(piece, rows[within] - start) @ values[within]
    return total


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """All that it takes to predict from a new file: read that with `like=model.layout`.

    Parameters
    ----------
    x : ndarray
        The coefficients, one row for each feature.
    intercept : float or ndarray
    loss : str
        The loss's name.
    layout : Layout
    classes : ndarray, optional
        The sorted labels, or None for a regression.
    notes : dict
        Anything worth keeping that JSON can hold, such as the penalty.
    loss_options : dict
        The keywords with which the loss is created.
    """

    x: Floats
    intercept: float | Floats
    loss: str
    layout: Layout
    classes: Array | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    loss_options: dict[str, Any] = field(default_factory=dict)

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

    @classmethod
    def _from_rows(cls, rows: Array, x: Floats, layout: Layout, **rest: Any) -> Self:
        """A model whose other rows are zero. They take no memory until `x` is asked for."""
        is_vector = rows.ndim == 1 and rows.dtype.kind == "i"
        if not is_vector or (np.diff(rows, prepend=-1, append=layout.n_features) < 1).any():
            raise ValueError("the rows of x must rise, and lie within the layout")
        model = cls(x, layout=Layout(len(rows)), **rest)
        vars(model).update(layout=layout, _stored=(rows, vars(model).pop("x")))
        return model

    def __getattr__(self, name: str) -> Any:
        if name != "x" or "_stored" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        rows, values = vars(self)["_stored"]
        x = np.zeros((self.layout.n_features, *values.shape[1:]))
        x[rows] = values
        vars(self)["x"] = x
        del vars(self)["_stored"]
        return x

    def __repr__(self) -> str:
        layout = self.layout
        return f"Model({layout.n_features:,} features, loss={self.loss!r}, target={layout.target!r})"

    def predict(self, X: Matrix, offset: Floats | None = None) -> Array:
        """Predict a label or a number for each row.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the columns of the model's layout.
        offset : ndarray, optional
            A model that was fitted with an offset needs one, such as `Dataset.offset`.

        Returns
        -------
        ndarray
        """
        return self._predictions(self._margins(X, offset))

    def probabilities(self, X: Matrix, offset: Floats | None = None) -> Floats:
        """Give each row's probability of each class.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the columns of the model's layout.
        offset : ndarray, optional
            A model that was fitted with an offset needs one, such as `Dataset.offset`.

        Returns
        -------
        ndarray of shape (rows, classes)
        """
        probabilities = self._loss().probabilities(self._margins(X, offset))
        if probabilities is None:
            raise ValueError(f"a model with the {self.loss} loss gives no probabilities")
        return probabilities

    def margins(self, X: Matrix, offset: Floats | None = None) -> Floats:
        """Compute X @ x + intercept + offset.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the columns of the model's layout.
        offset : ndarray, optional
            A model that was fitted with an offset needs one, such as `Dataset.offset`.

        Returns
        -------
        ndarray
        """
        X = X if sparse.issparse(X) or is_frame(X) else np.asarray(X)
        if X.ndim != 2 or X.shape[1] != self.layout.n_features:
            raise ValueError(f"X has shape {X.shape}, but the model has {self.layout.n_features} features")
        recipe = self.layout.recipe
        if offset is None and recipe and recipe.offset:
            raise ValueError(f"the model was fitted with the offset {recipe.offset.title!r}, and needs it")
        if offset is not None and np.shape(offset) != X.shape[:1]:
            raise ValueError(f"X has {X.shape[0]} rows, but the offset has shape {np.shape(offset)}")
        with np.errstate(over="ignore", invalid="ignore"):
            if "_stored" in vars(self) and sparse.issparse(X):
                margins = _product_with_rows(X, *vars(self)["_stored"]) + self.intercept
            else:
                margins = product(X, np.asarray(self.x, np.float64), _numbers) + self.intercept
            margins = margins if offset is None else (margins.T + offset).T
        if not np.isfinite(margins).all():
            row = np.nonzero(~np.isfinite(margins))[0][0]
            raise ValueError(f"X[{row}] holds NaN, infinity or a value too large to predict from")
        return margins

    def _margins(self, X: Matrix, offset: Floats | None) -> Floats:
        """A subclass's `margins` may take no offset."""
        return self.margins(X) if offset is None else self.margins(X, offset)

    def _loss(self) -> Loss:
        return registry.create("loss", self.loss, **self.loss_options)

    def _predictions(self, margins: Floats) -> Array:
        loss = self._loss()
        targets = loss.predict(margins)
        if self.classes is None:
            return targets
        codes, _ = loss.encode(self.classes)
        order = np.argsort(codes)
        return self.classes[order[np.searchsorted(codes, targets, sorter=order)]]

    def save(self, path: _archive.PathLike) -> None:
        """Write the model. Whatever is at `path` stays until the new file is complete.

        Parameters
        ----------
        path : path
        """
        rows, x = vars(self).get("_stored") or (np.arange(len(self.x)), np.asarray(self.x))
        is_used = x.reshape(len(x), -1).any(axis=1) if len(x) else np.zeros(0, bool)
        is_sparse = 2 * is_used.sum() < self.layout.n_features
        fields = {
            "x": np.asarray(x[is_used] if is_sparse else self.x, np.float64),
            "rows": rows[is_used].astype(np.int64) if is_sparse else None,
            "intercept": np.asarray(self.intercept, np.float64),
            "loss": self.loss,
            "loss_options": self.loss_options,
            "layout": asdict(self.layout),
            # By way of a list, so that text labels held as objects become plain text.
            "classes": None if self.classes is None else np.array(self.classes.tolist()),
            "notes": self.notes,
        }
        _archive.save(path, "model", VERSION, fields)

    @classmethod
    def load(cls, path: _archive.PathLike) -> Self:
        """Read a model. A damaged file, or one from a later format, is a ValueError.

        Parameters
        ----------
        path : path

        Returns
        -------
        Model
        """
        fields = _archive.load(path, "model", VERSION)
        try:
            # Version 1 lacks `rows`, `loss_options` and the layout's `recipe`, which all have defaults.
            layout, rows = fields["layout"], fields.pop("rows", None)
            layout["columns"] = layout["columns"] and tuple(layout["columns"])
            layout["recipe"] = layout.get("recipe") and Recipe.from_json(layout["recipe"])
            fields.update(layout=Layout(**layout), intercept=fields["intercept"][()])
            return cls(**fields) if rows is None else cls._from_rows(rows, **fields)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
