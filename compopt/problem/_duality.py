"""Lower bounds on the optimum of a linear model.

For any s, P* >= -mean(loss*(s)) - R*(-Xᵀs/n), provided that s sums to zero if there is an intercept.
A snapshot holds a good s, the loss derivatives, and Xᵀs/n, its gradient.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from compopt._kernels import products
from compopt._typing import Floats
from compopt.problem._base import Problem
from compopt.problem._records import Snapshot
from compopt.run import Run

if TYPE_CHECKING:
    from compopt.problem._linear import LinearProblem


class DualPoint(Protocol):
    """An s, seen only through weighted means over its rows, which may be on other machines."""

    def has_conjugate(self) -> bool: ...

    def conjugates(self, scales: list[float], run: Run) -> Floats:
        """The mean of loss*(t s) for each scale t, rounded up."""

    def gradient(self, run: Run) -> Floats:
        """Xᵀs/n, from a pass."""

    def summary(self, run: Run) -> "Summary": ...

    def tilted(self, direction: Floats, divisor: float = 1.0) -> "DualPoint":
        """With each row s_i multiplied by (1 - s_i·direction) / divisor."""


class Summary(NamedTuple):
    #: The means of s_i s_iᵀ, of s_i, and of ‖s_i‖₁.
    moments: Floats
    mean: Floats
    size: float
    #: The extremes of the factors that the rows have been multiplied by.
    least: float
    most: float


@dataclass(frozen=True)
class LocalDualPoint:
    problem: "LinearProblem"
    derivatives: Floats
    factors: Floats | None = None

    @functools.cached_property
    def s(self) -> Floats:
        return self.derivatives if self.factors is None else self.derivatives * self.factors[:, None]

    def has_conjugate(self) -> bool:
        problem = self.problem
        return problem.loss.conjugate(problem._for_loss(self.derivatives[:1]), problem._y[:1]) is not None

    def conjugates(self, scales: list[float], run: Run) -> Floats:
        problem, means = self.problem, []
        for scale in scales:
            terms = problem.loss.conjugate(problem._for_loss(scale * self.s), problem._y)
            terms = problem._design.weighted(np.asarray(terms))
            means.append(terms.mean() + 1e-15 * np.abs(terms).mean())
        return np.array(means)

    def gradient(self, run: Run) -> Floats:
        design = self.problem._design
        total = products.multiply_transposed(design.rows, design.weighted(self.s), run.n_threads)
        run.passes += 1
        return total.reshape(self.problem.shape) / design.rows.n

    def summary(self, run: Run) -> Summary:
        weighted, n = self.problem._design.weighted(self.s), len(self.s)
        weighted = np.ascontiguousarray(weighted.T)  # so that the sums are pairwise
        ends = (1.0, 1.0) if self.factors is None else (self.factors.min(), self.factors.max())
        return Summary(weighted @ self.s / n, weighted.mean(axis=1), np.abs(weighted).sum() / n, *ends)

    def tilted(self, direction: Floats, divisor: float = 1.0) -> "LocalDualPoint":
        factors = 1.0 if self.factors is None else self.factors
        return replace(self, factors=factors * (1 - self.s @ direction) / divisor)


def lower_bound(problem: Problem, s: DualPoint, snapshot: Snapshot, wanted: float, run: Run) -> float | None:
    """As `Problem._lower_bound`, given the snapshot's derivatives."""
    # The gap is the loss's share plus the penalty's. The second is cheap, and is all of it if s is kept.
    gaps = problem._penalty_gaps(snapshot.point, snapshot.gradient)
    if not s.has_conjugate():
        return None if problem.has_intercept or 1.0 not in gaps else snapshot.objective - gaps[1.0]
    if not gaps:
        return None
    if not problem.has_intercept:
        if (best := min(gaps, key=gaps.__getitem__)) == 1:
            return snapshot.objective - gaps[1.0]
        return _dual(problem, s, problem.coefficients(snapshot.gradient), [best], run)
    if min(gaps.values()) > wanted or (balanced := _balance(s, run)) is None:
        return -math.inf
    gradient = balanced.gradient(run)
    scales = list(problem._penalty_gaps(snapshot.point, gradient.ravel()))
    return _dual(problem, balanced, gradient, scales, run)


def extremes(problem: "LinearProblem") -> tuple[float, float]:
    """As `Problem._extremes`: the dual value at s = 0, and the size of the loss at a constant z."""
    loss, y, weights = problem.loss, problem._y, problem._design.weights
    if problem.classes is not None:  # the worst class is a bound, and needs no loop over the rows
        y, weights = loss.encode(problem.classes)[0], None
    zeros = problem._for_loss(np.zeros((len(y), problem._k)))
    size = float(np.average(np.abs(loss.value(zeros, y)), weights=weights))
    if problem.has_intercept and problem.classes is None:  # an offset in y must not pass for its size
        centred = np.abs(loss.value(zeros + np.average(y, weights=weights), y))
        size = min(size, float(np.average(centred, weights=weights)))
    if (terms := loss.conjugate(zeros, y)) is None:
        return -math.inf, size
    least = -float(np.average(terms, weights=weights) if problem.classes is None else np.max(terms))
    least -= float(problem.prox.conjugate(np.zeros(problem.shape))) + 1e-15 * float(np.abs(terms).mean())
    return least if math.isfinite(least) else -math.inf, size


def _dual(problem: Problem, s: DualPoint, gradient: Floats, scales: list[float], run: Run) -> float:
    """The best of the dual values at these multiples of s, rounded down."""
    penalties = np.array([problem.prox.conjugate(-scale * gradient) for scale in scales], dtype=float)
    values = -s.conjugates(scales, run) - penalties - 1e-15 * np.abs(penalties)
    return float(values[np.isfinite(values)].max(initial=-math.inf))


def _balance(s: DualPoint, run: Run) -> DualPoint | None:
    """s with each row shrunk a little, so that its weighted columns sum to zero; None if that fails.

    Shrinking keeps a row inside the domain of loss*, which a shift would not.
    """
    for tolerance in (0, 4e-16, 1e-14):  # a second tilt removes the rounding of the first
        found = s.summary(run)
        if not (np.isfinite(found.moments).all() and found.least >= 0):
            return None
        if np.abs(found.mean).max() <= tolerance * found.size:
            return s.tilted(np.zeros_like(found.mean), max(found.most, 1))
        direction: Any = np.linalg.lstsq(found.moments, found.mean, rcond=1e-13)[0]
        s = s.tilted(direction)
    return None
