"""What the gaps need beside a snapshot: the extremes of P, and conjugates that can be believed."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from compopt._duality._dual_point import ROUNDING, DualPoint
from compopt._duality._gap import with_own_dual
from compopt._members import declared, is_bundled, overrides
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import over_rows, term_of
from compopt.problem._rounding import derivative_size, margin_terms
from compopt.problem._row_term import RowTerm, for_loss
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Floats

#: Fenchel and Young's equality must hold to this share of its terms, far above their rounding errors.
EQUALITY = 1e-10
#: How far a dual point must be from the ends of its interval to count as inside.
INSIDE = 1e-9


class Extremes(NamedTuple):
    """What is known of P without an iterate."""

    #: The least that it could be, were every row fitted perfectly; -inf if that is unknown.
    floor: float
    #: The size of f at a constant margin; 0 if that is unknown.
    scale: float
    #: f at the origin, or at the starting point if that is all that is known.
    origin: float


def extremes(problem: Problem, snapshot: Snapshot, run: Run) -> Extremes:
    if not isinstance(problem, LinearBase):
        floor = declared(problem).least_value - float(problem.prox.conjugate(np.zeros(problem.shape)))
        return Extremes(floor if math.isfinite(floor) else -math.inf, 0.0, snapshot.value)
    if "extremes" not in term_of(problem).memo:
        term_of(problem).memo["extremes"] = over_rows(problem, _extremes, snapshot, run)
    found = term_of(problem).memo["extremes"]
    floor = float(found["floor"]) - float(problem.prox.conjugate(np.zeros(problem.shape)))
    return Extremes(
        floor if math.isfinite(floor) else -math.inf, float(found["scale"]), float(found["origin"])
    )


def _extremes(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    return term_extremes(term_of(problem), problem.has_intercept)


def term_extremes(term: RowTerm, has_intercept: bool) -> Answer:
    """The fields of `Extremes`, for f alone."""
    loss, classes, y, weights, offset = term.loss, term.classes, term.targets, term.weights, term.offset
    if classes is not None and offset is None:  # the worst class is a bound, and needs no loop over the rows
        y, weights = loss.encode(classes)[0], None

    def mean(terms: Floats) -> float:
        return float((terms if weights is None else weights * terms).sum()) / len(y)

    if term.is_quadratic and offset is None:
        origin = mean(y * y) / 2
        return {
            "floor": 0.0,
            "scale": mean((y - mean(y)) ** 2) / 2 if has_intercept else origin,
            "origin": origin,
        }
    zeros = for_loss(np.zeros((len(y), term.n_outputs)))
    margins = zeros if offset is None else for_loss(offset)
    values = loss.value(margins, y)
    scale = mean(np.abs(values))
    if has_intercept and classes is None:  # an offset in y must not pass for its size
        centred = margins if offset is None else margins - np.average(margins, axis=0, weights=weights)
        scale = min(scale, mean(np.abs(loss.value(centred + mean(y), y))))
    floor = -math.inf
    if (terms := loss.conjugate(zeros, y)) is not None:
        floor = -(mean(terms) if classes is None else float(terms.max())) - ROUNDING * mean(np.abs(terms))
    return {"floor": floor, "scale": scale, "origin": mean(values)}


def for_projection(problem: LinearBase, snapshot: Snapshot, run: Run) -> Snapshot:
    """The snapshot whose derivatives are to be projected. At a kink, the solver's dual point must stand in.

    The rows that are free to move are then those strictly inside the conjugate's domain.
    """
    if (
        "nonsmooth" not in declared(problem).traits
        or snapshot.dual is None
        or not isinstance(problem, LinearProblem)
    ):
        return snapshot
    own = with_own_dual(problem, snapshot)
    assert own.derivatives is not None
    inside = sum(term_of(problem).conjugates(own.derivatives + nudge) for nudge in (-INSIDE, INSIDE))
    gradient = declared(problem).multiply_transposed(
        term_of(problem).weighted(own.derivatives) / problem.n_samples, run
    )
    return dataclasses.replace(own, gradient=gradient, curvatures=np.isfinite(inside).astype(np.float64))


def conjugates_hold(problem: Problem, snapshot: Snapshot, run: Run) -> bool:
    """Whether the conjugates are those of the loss and of R, by Fenchel and Young's equality at this point.

    A subclass that changes a function inherits the conjugate of another. The bundled ones need no check.
    """
    point, gradient = snapshot.point, snapshot.gradient
    if (
        isinstance(problem, LinearBase)
        and term_of(problem).has_conjugate
        and (not term_of(problem).is_bundled or overrides(problem, "snapshot"))
    ):
        (conjugate,) = DualPoint().conjugates(problem, snapshot, [1.0], run)
        slack = EQUALITY * (abs(snapshot.value) + np.abs(gradient) @ np.abs(point))
        slack += EQUALITY * derivative_size(problem, snapshot) * (margin_terms(problem, point))
        if math.isfinite(conjugate) and abs(snapshot.value + conjugate - gradient @ point) > slack:
            return False
    prox = problem.prox
    return is_bundled(prox) or is_conjugate(prox, problem.coefficients(point), problem.coefficients(gradient))


def is_conjugate(prox: Prox, x: Floats, g: Floats) -> bool:
    """The same test of a prox, where a step from x against the gradient g ends."""
    step = float(np.linalg.norm(x) / (np.linalg.norm(g) or math.inf)) or 1.0
    step = step if step < math.inf else 1.0
    end = prox.prox(x - step * g, step)
    subgradient, value = (x - end) / step - g, float(prox(end))
    # R* may be any upper bound, so only too low a value is a fault.
    slack = EQUALITY * (abs(value) + float(np.vdot(np.abs(x) / step + np.abs(g), np.abs(end))))
    scale = float(prox.dual_scale(subgradient))
    return not prox.conjugate(scale * subgradient) < scale * np.vdot(subgradient, end) - value - slack
