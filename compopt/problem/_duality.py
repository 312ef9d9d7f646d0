"""Lower bounds on the optimum of a linear model.

For any s, P* >= -mean(loss*(s)) - R*(-Xᵀs/n), provided that s sums to zero if there is an intercept.
A snapshot holds a good s, the loss derivatives, and Xᵀs/n, its gradient.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from compopt._kernels import products
from compopt.loss import Loss
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._records import Snapshot
from compopt.run import Run
from compopt.typing import Array, Floats


class DualPoint(Protocol):
    """An s, seen only through weighted means over its rows, which may be on other machines."""

    def has_conjugate(self) -> bool: ...

    def conjugates(self, scales: list[float], run: Run) -> Floats:
        """The mean of loss*(t s) for each scale t, rounded up."""

    def gradient(self, run: Run) -> Floats:
        """Xᵀs/n, flat, from a pass."""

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
    loss: Loss
    y: Floats
    design: Design
    #: n × k.
    s: Floats
    #: What the rows have been multiplied by so far.
    factors: Floats | None = None

    def has_conjugate(self) -> bool:
        return self.loss.conjugate(for_loss(self.s[:1]), self.y[:1]) is not None

    def conjugates(self, scales: list[float], run: Run) -> Floats:
        sums = []
        for scale in scales:
            terms = self.loss.conjugate(for_loss(self.s if scale == 1 else scale * self.s), self.y)
            terms = self.design.weighted(np.asarray(terms))
            sums.append(terms.sum() + 1e-15 * np.abs(terms).sum())
        return np.array(sums) / len(self.y)

    def gradient(self, run: Run) -> Floats:
        total = products.multiply_transposed(self.design.rows, self.design.weighted(self.s), run.n_threads)
        run.passes += 1
        return total.ravel() / len(self.y)

    def summary(self, run: Run) -> Summary:
        weighted = np.ascontiguousarray(self.design.weighted(self.s).T)  # so that the sums are pairwise
        ends, n = (
            (1.0, 1.0) if self.factors is None else (self.factors.min(), self.factors.max()),
            len(self.y),
        )
        return Summary(weighted.dot(self.s) / n, weighted.sum(axis=1) / n, np.abs(weighted).sum() / n, *ends)

    def tilted(self, direction: Floats, divisor: float = 1.0) -> "LocalDualPoint":
        factors = 1 / divisor - self.s.dot(direction / divisor)
        so_far = factors if self.factors is None else self.factors * factors
        return replace(self, s=self.s * factors[:, None], factors=so_far)


def for_loss(per_row: Floats) -> Floats:
    """An n × k array in the shape that a loss's methods take."""
    return per_row if per_row.shape[1] > 1 else per_row[:, 0]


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
    scales = list(problem._penalty_gaps(snapshot.point, gradient))
    return _dual(problem, balanced, problem.coefficients(gradient), scales, run)


def loss_extremes(loss: Loss, classes: Array | None, y: Floats, design: Design) -> tuple[float, float]:
    """A lower bound on f, from s = 0, and the size of f at a constant margin."""
    weights = design.weights
    if classes is not None:  # the worst class is a bound, and needs no loop over the rows
        y, weights = loss.encode(classes)[0], None

    def mean(terms: Floats) -> float:
        return float((terms if weights is None else weights * terms).sum()) / len(y)

    zeros = for_loss(np.zeros((len(y), loss.n_outputs(classes))))
    size = mean(np.abs(loss.value(zeros, y)))
    if design.means is not None and classes is None:  # an offset in y must not pass for its size
        size = min(size, mean(np.abs(loss.value(zeros + mean(y), y))))
    if (terms := loss.conjugate(zeros, y)) is None:
        return -math.inf, size
    worst = mean(terms) if classes is None else float(terms.max())
    return -worst - 1e-15 * mean(np.abs(terms)), size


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
            return s.tilted(np.zeros_like(found.mean), found.most) if found.most > 1 else s
        direction, *_ = np.linalg.lstsq(found.moments, found.mean, rcond=1e-13)
        s = s.tilted(direction.astype(np.float64))
    return None
