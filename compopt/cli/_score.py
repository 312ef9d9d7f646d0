"""How well a model predicts, beside a model that ignores the features."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

import compopt
from compopt.io import Dataset, Model
from compopt.typing import Array, Floats

#: Where a model's notes keep what the constant model predicts: a label, or a margin.
CONSTANT = "constant"


@dataclass
class Score:
    #: "accuracy" or "rmse".
    measure: str
    value: float
    constant: float | None

    @classmethod
    def of(cls, model: Model, margins: Floats, data: Dataset, rows: Array | slice = slice(None)) -> Self:
        """On those rows, given the margins of all."""
        assert data.y is not None
        y = np.ma.getdata(data.y)[rows]
        weights = None if data.weights is None or not data.weights[rows].any() else data.weights[rows]
        constant = model.notes.get(CONSTANT)
        if model.classes is not None:
            hits = [
                None if one is None else float(np.average(one == y, weights=weights))
                for one in (model._predictions(margins[rows]), constant)
            ]
            return cls("accuracy", hits[0], hits[1])  # type: ignore[arg-type]

        def error(margins: Floats) -> float:
            shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
            return float(
                linalg.norm(np.sqrt(shares) * (model._predictions(margins[rows]) - y), check_finite=False)
            )

        offset = np.zeros(len(margins)) if data.offset is None else data.offset
        return cls("rmse", error(margins), None if constant is None else error(constant + offset))

    def __str__(self) -> str:
        name, form = ("accuracy", ".2%") if self.measure == "accuracy" else ("root mean square error", ".5g")
        beside = "" if self.constant is None else f", against {self.constant:{form}} for a constant model"
        return f"{name} {self.value:{form}}{beside}"


def constant_model(problem: compopt.LinearProblem, data: Dataset) -> Any:
    """The commonest label, or the best margin when there are no features."""
    assert data.y is not None
    if problem.classes is not None:
        counts = np.bincount(np.searchsorted(problem.classes, data.y), data.weights)
        return problem.classes.tolist()[counts.argmax()]
    blank = np.zeros((len(data.y), 1))
    empty = compopt.LinearProblem(
        blank, data.y, problem.loss, intercept=True, offset=data.offset, sample_weight=data.weights
    )
    return float(compopt.solve(empty, seed=0).intercept)
