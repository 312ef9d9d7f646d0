"""Lower bounds on P* that cost a pass at most.

A snapshot holds a good dual point, the loss derivatives, and Xᵀs/n, its gradient.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from compopt._duality._dual_point import ROUNDING, DualPoint
from compopt._members import declared
from compopt._memory import as_floats
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase, for_loss
from compopt.run import Run
from compopt.typing import Floats

#: Fenchel and Young's equality must hold to this share of its terms, far above their rounding errors.
EQUALITY = 1e-10
#: A shift of the derivatives by this share of their size is too slight to spoil the bound.
SLIGHT = 1e-9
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
    if "extremes" not in problem._memo:
        problem._memo["extremes"] = problem._over_rows(_extremes, snapshot, run)
    found = problem._memo["extremes"]
    floor = float(found["floor"]) - float(problem.prox.conjugate(np.zeros(problem.shape)))
    return Extremes(
        floor if math.isfinite(floor) else -math.inf, float(found["scale"]), float(found["origin"])
    )


def _extremes(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    loss, classes, y, weights = problem.loss, problem.classes, problem._y, problem._design.weights
    if (
        classes is not None and problem._offset is None
    ):  # the worst class is a bound, and needs no loop over the rows
        y, weights = loss.encode(classes)[0], None

    def mean(terms: Floats) -> float:
        return float((terms if weights is None else weights * terms).sum()) / len(y)

    zeros = for_loss(np.zeros((len(y), problem.n_outputs)))
    origin = zeros if problem._offset is None else for_loss(problem._offset)
    values = loss.value(origin, y)
    scale = mean(np.abs(values))
    if problem.has_intercept and classes is None:  # an offset in y must not pass for its size
        centred = (
            origin - np.average(origin, axis=0, weights=weights) if problem._offset is not None else origin
        )
        scale = min(scale, mean(np.abs(loss.value(centred + mean(y), y))))
    floor = -math.inf
    if (terms := loss.conjugate(zeros, y)) is not None:
        floor = -(mean(terms) if classes is None else float(terms.max())) - ROUNDING * mean(np.abs(terms))
    return {"floor": floor, "scale": scale, "origin": mean(values)}


def lower_bound(problem: Problem, snapshot: Snapshot, wanted: float, run: Run) -> float | None:
    """A lower bound on P*, or None if this snapshot gives none.

    It may be -inf where finding one would cost a pass, and could not bring the gap down to `wanted`.
    """
    if not (isinstance(problem, LinearBase) and problem._has_conjugate):
        return _tangent_bound(problem, snapshot)
    bound = (
        _quadratic_bound(problem, snapshot)
        if problem._is_quadratic
        else _from_derivatives(problem, snapshot, wanted, run)
    )
    if snapshot.dual is None or (
        bound is not None and snapshot.objective - bound <= run.tol * abs(snapshot.objective) / 2
    ):
        return bound
    own = _from_a_pass(problem, with_own_dual(problem, snapshot), DualPoint(), run)
    return bound if own == -math.inf else max(own, -math.inf if bound is None else bound)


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
    inside = sum(problem._conjugates(own.derivatives + nudge) for nudge in (-INSIDE, INSIDE))
    gradient = declared(problem).multiply_transposed(
        problem._design.weighted(own.derivatives) / problem.n_samples, run
    )
    return dataclasses.replace(own, gradient=gradient, curvatures=np.isfinite(inside).astype(np.float64))


def with_own_dual(problem: LinearBase, snapshot: Snapshot) -> Snapshot:
    """The snapshot with the solver's dual point in place of its derivatives."""
    assert snapshot.dual is not None
    if np.shape(snapshot.dual) != (problem.n_samples, problem.n_outputs) or "data" not in problem.abilities:
        raise ValueError("a snapshot's dual point must have the shape of its derivatives, n × k")
    return dataclasses.replace(snapshot, derivatives=as_floats(snapshot.dual), dual=None)


def _tangent_bound(problem: Problem, snapshot: Snapshot) -> float | None:
    """f is above both its tangent and its least value, and so above any average of the two."""
    gaps, above = (
        problem._penalty_gaps(snapshot.point, snapshot.gradient),
        snapshot.value - declared(problem).least_value,
    )
    gap = min((gap + (0 if t == 1 else (1 - t) * above) for t, gap in gaps.items()), default=math.inf)
    return None if problem.has_intercept or gap == math.inf else snapshot.objective - gap


def _from_derivatives(problem: LinearBase, snapshot: Snapshot, wanted: float, run: Run) -> float | None:
    # The gap is the loss's share plus the penalty's. The second is cheap, and is all of it if s is kept.
    if not (gaps := problem._penalty_gaps(snapshot.point, snapshot.gradient)):
        return None
    if not problem.has_intercept:
        if (best := min(gaps, key=gaps.__getitem__)) == 1:
            return snapshot.objective - gaps[1.0]
        return _dual_value(problem, snapshot, DualPoint(), snapshot.gradient, [best], run)
    if min(gaps.values()) > wanted:
        return -math.inf
    bound = _by_a_shift(problem, snapshot, run)
    return bound if bound > -math.inf else _from_a_pass(problem, snapshot, DualPoint(), run)


def _quadratic_bound(problem: LinearBase, snapshot: Snapshot) -> float | None:
    """Under the squared loss the dual point t (s - mean s) has a closed form, since mean ‖s‖²/2 is f."""
    gradient, mean = _centred_gradient(problem, snapshot)
    shift = float(mean @ mean) / 2
    gaps = problem._penalty_gaps(snapshot.point, gradient)
    totals = [gap + (1 - t) ** 2 * max(snapshot.value - shift, 0.0) + shift for t, gap in gaps.items()]
    return snapshot.objective - min(totals) if totals else None


def _centred_gradient(problem: LinearBase, snapshot: Snapshot) -> tuple[Floats, Floats]:
    """Under an intercept, the gradient of the derivatives less their mean, and that mean."""
    if (means := problem._design.means) is None:
        return snapshot.gradient, snapshot.gradient[:0]
    table = snapshot.gradient.reshape(len(means) + 1, -1)
    return (table[:-1] - means[:, None] * table[-1]).ravel(), table[-1]


def _by_a_shift(problem: LinearBase, snapshot: Snapshot, run: Run) -> float:
    """Derivatives that all but sum to zero can be shifted with no pass, if that leaves them in bounds."""
    gradient, mean = _centred_gradient(problem, snapshot)
    if not np.abs(mean).max() <= SLIGHT * problem._magnitudes(snapshot)[0]:
        return -math.inf
    scales = list(problem._penalty_gaps(snapshot.point, gradient))
    return _dual_value(problem, snapshot, DualPoint(shift=mean), gradient, scales, run)


def _from_a_pass(problem: LinearBase, snapshot: Snapshot, s: DualPoint, run: Run) -> float:
    if (feasible := s.balanced(problem, snapshot, run) if problem.has_intercept else s) is None:
        return -math.inf
    gradient = feasible.gradient(problem, snapshot, run)
    scales = list(problem._penalty_gaps(snapshot.point, gradient))
    return _dual_value(problem, snapshot, feasible, gradient, scales, run)


def _dual_value(
    problem: LinearBase, snapshot: Snapshot, s: DualPoint, gradient: Floats, scales: list[float], run: Run
) -> float:
    """The best of the dual values at these multiples of s, rounded down."""
    pull = -problem.coefficients(gradient)
    penalties = np.array([problem.prox.conjugate(scale * pull) for scale in scales], dtype=float)
    values = -s.conjugates(problem, snapshot, scales, run) - penalties - ROUNDING * np.abs(penalties)
    return float(values[np.isfinite(values)].max(initial=-math.inf))


def conjugates_hold(problem: Problem, snapshot: Snapshot, run: Run) -> bool:
    """Whether the conjugates are those of the loss and of R, by Fenchel and Young's equality at this point.

    A subclass that changes a function inherits the conjugate of another. The bundled ones need no check.
    """
    point, gradient = snapshot.point, snapshot.gradient
    if isinstance(problem, LinearBase) and problem._has_conjugate and not is_bundled(problem.loss):
        (conjugate,) = DualPoint().conjugates(problem, snapshot, [1.0], run)
        slack = EQUALITY * (abs(snapshot.value) + np.abs(gradient) @ np.abs(point))
        slack += EQUALITY * problem._magnitudes(snapshot)[0] * (problem._terms(point) + problem._offset_size)
        if math.isfinite(conjugate) and abs(snapshot.value + conjugate - gradient @ point) > slack:
            return False
    if is_bundled(prox := problem.prox):
        return True
    x, g = problem.coefficients(point), problem.coefficients(gradient)
    step = float(np.linalg.norm(x) / (np.linalg.norm(g) or math.inf)) or 1.0
    step = step if step < math.inf else 1.0
    end = prox.prox(x - step * g, step)
    subgradient, value = (x - end) / step - g, float(prox(end))
    # R* may be any upper bound, so only too low a value is a fault.
    slack = EQUALITY * (abs(value) + float(np.vdot(np.abs(x) / step + np.abs(g), np.abs(end))))
    scale = float(prox.dual_scale(subgradient))
    return not prox.conjugate(scale * subgradient) < scale * np.vdot(subgradient, end) - value - slack


def is_bundled(function: object) -> bool:
    return type(function).__module__.startswith(("compopt.loss.", "compopt.prox.", "compopt.problem."))
