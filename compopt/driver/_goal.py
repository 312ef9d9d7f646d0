"""What the tolerance asks of a point."""

import math
from typing import NamedTuple

from compopt._duality._first_order import Extremes
from compopt._duality._gap import tolerances
from compopt._duality._projection import excess
from compopt._members import declared
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.problem._rounding import margin_terms
from compopt.run import Run

#: A difference of objectives has three digits when it is this many times their rounding error.
ROUGH = 1e3
#: An exact fit's margins are off by no more than this share of the terms that they sum.
EXACT_MARGINS = 1e-14
#: Nor is its loss above this share of a constant fit's, however much those terms cancel.
EXACT_LOSS = 1e-15
#: Along an exponential tail the second-order model sees only a part of what is left, so an estimate must
#: be this many times under the tolerance.
CAUTION = 20


class Finding(NamedTuple):
    """What is known of P(x) - P*."""

    error: float
    #: The bound to report, which also covers the rounding of the objective. None if `error` is an estimate.
    gap: float | None


class Goal(NamedTuple):
    #: P less its floor: what could still be explained, were every row fitted perfectly.
    unexplained: float
    #: The tolerance on a reported gap, on the error, and on the error while the run still makes progress.
    reported: float
    promise: float
    aim: float
    rounding: float
    #: At or below this, `unexplained` is zero to rounding.
    zero: float

    def is_met(self, finding: Finding | None, *, stalled: bool = False) -> bool:
        if finding is None:
            return False
        limit = self.promise if stalled else self.aim
        if finding.gap is None:
            return finding.error <= limit / CAUTION + min(self.rounding, limit / 2)
        return finding.error <= limit and finding.gap <= self.reported


def goal_at(problem: Problem, snapshot: Snapshot, known: Extremes, run: Run) -> Goal:
    objective, rounding, zero = snapshot.objective, declared(problem).rounding(snapshot), 0.0
    unexplained = objective - known.floor
    if isinstance(problem, LinearBase):
        if known.floor and unexplained < ROUGH * rounding:
            above = problem.penalty(snapshot.point) + problem.prox.conjugate(
                0 * problem.coefficients(snapshot.point)
            )
            unexplained = excess(problem, snapshot, run) + max(float(above), 0.0)
        size = max(known.scale, abs(known.floor) if math.isfinite(known.floor) else 0.0)
        if min(unexplained, abs(objective)) <= (EXACT_LOSS * size or math.inf):
            assert snapshot.curvatures is not None
            curvature = float(snapshot.curvatures.mean()) or problem.loss.smoothness or 0.0
            zero = min(
                curvature * (EXACT_MARGINS * (margin_terms(problem, snapshot.point))) ** 2,
                EXACT_LOSS * size or math.inf,
            )
    reported, promise, aim = tolerances(
        run.tol, objective, snapshot.value, unexplained, known.origin, rounding
    ).values()
    if unexplained == math.inf and abs(objective) <= zero:  # an exact fit, for all that can be told
        promise = aim = CAUTION * zero
    return Goal(unexplained, reported, promise, aim, rounding, zero)
