"""A dual point s of a linear model, seen only through means over its rows, which may be on other machines.

For any s, P* >= -mean(loss*(s)) - R*(-Xᵀs/n), provided that s sums to zero if there is an intercept.
"""

from typing import Any

import numpy as np

from compopt._memory import as_floats
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import design_of, over_rows, term_of
from compopt.run import Run
from compopt.typing import Floats

#: The relative error of a sum of conjugates.
ROUNDING = 1e-15
#: How near to zero, relatively, the sum of s must be after each reweighting. A second removes rounding.
BALANCED = (0, 4e-16, 1e-14)
#: Directions with less than this share of the second moments are left out of a reweighting.
RANK = 1e-13


class DualPoint:
    """A snapshot's derivatives, less a `shift`, or with each row rescaled by a series of reweightings.

    A reweighting (direction, divisor) multiplies row s_i by (1 - s_i·direction) / divisor.
    """

    def __init__(
        self, parent: "DualPoint | None" = None, reweighting: Any = None, shift: Floats | None = None
    ) -> None:
        self.parent, self.reweighting, self.shift = parent, reweighting, shift
        self._rows: tuple[Floats, Floats] | None = None  # filled in only where the rows are

    def rows(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        """s, and what its rows have been multiplied by."""
        if self.parent is None:
            assert snapshot.derivatives is not None
            return snapshot.derivatives if self.shift is None else snapshot.derivatives - self.shift, np.ones(
                1
            )
        if self._rows is None:
            (s, so_far), (direction, divisor) = self.parent.rows(snapshot), self.reweighting
            factors = 1 / divisor - s.dot(direction / divisor)
            self._rows, self.parent._rows = (s * factors[:, None], so_far * factors), None
        return self._rows

    def conjugates(self, problem: LinearBase, snapshot: Snapshot, scales: list[float], run: Run) -> Floats:
        """The mean of loss*(t s) for each scale t, rounded up."""
        return over_rows(problem, _conjugates, snapshot, run, self, scales)["means"]

    def gradient(self, problem: LinearBase, snapshot: Snapshot, run: Run) -> Floats:
        """Xᵀs/n, flat, from a pass."""
        return over_rows(problem, _gradient, snapshot, run, self)["gradient"]

    def balanced(self, problem: LinearBase, snapshot: Snapshot, run: Run) -> "DualPoint | None":
        """With each row shrunk a little, so that the weighted columns sum to zero; None if that fails.

        Shrinking keeps a row inside the domain of loss*, which a shift would not.
        """
        s = self
        for tolerance in BALANCED:
            found = over_rows(problem, _moments, snapshot, run, s)
            mean, moments, largest = found["mean"], found["moments"], found["max_factor"]
            if not (np.isfinite(moments).all() and found["max_opposite"] <= 0):
                return None
            if np.abs(mean).max() <= tolerance * found["size"]:
                return DualPoint(s, (np.zeros_like(mean), largest)) if largest > 1 else s
            direction = mean / moments[0] if len(mean) == 1 else np.linalg.lstsq(moments, mean, rcond=RANK)[0]
            s = DualPoint(s, (direction, 1.0))
        return None


def _conjugates(
    problem: LinearProblem, snapshot: Snapshot, run: Run, s: DualPoint, scales: list[float]
) -> Answer:
    rows, sums = s.rows(snapshot)[0], []
    for scale in scales:
        terms = term_of(problem).weighted(term_of(problem).conjugates(rows if scale == 1 else scale * rows))
        # The offset's part of a conjugate may have cancelled against the rest.
        hidden = (
            term_of(problem).offset_size
            and term_of(problem).offset_size * np.linalg.norm(rows) * len(rows) ** 0.5
        )
        sums.append(terms.sum() + ROUNDING * (np.abs(terms).sum() + hidden))
    return {"means": np.array(sums) / problem.n_samples}


def _gradient(problem: LinearProblem, snapshot: Snapshot, run: Run, s: DualPoint) -> Answer:
    weighted = term_of(problem).weighted(s.rows(snapshot)[0])
    total = design_of(problem).matrix.multiply_transposed(as_floats(weighted), run.n_threads)
    run.passes += 1
    return {"gradient": total.ravel() / problem.n_samples}


def _moments(problem: LinearProblem, snapshot: Snapshot, run: Run, s: DualPoint) -> Answer:
    (rows, factors), n = s.rows(snapshot), problem.n_samples
    weighted = np.ascontiguousarray(term_of(problem).weighted(rows).T)  # so that the sums are pairwise
    return {
        "moments": weighted.dot(rows) / n,
        "mean": weighted.sum(axis=1) / n,
        "size": np.abs(weighted).sum() / n,
        "max_factor": factors.max(),
        "max_opposite": -factors.min(),
    }
