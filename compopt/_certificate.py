"""Decides whether an iterate is good enough, and what can be proved about it."""

import math
from dataclasses import dataclass

from compopt._geometry import geometry_of
from compopt.problem import Problem, Snapshot
from compopt.run import Run

#: An objective this small, beside f at the origin or at the best intercept, counts as zero.
FLOOR = 1e-20


@dataclass
class Certificate:
    """The evidence gathered over a run. All fields are plain numbers, so a checkpoint can hold them."""

    #: The best proven lower bound on P*.
    lower: float = -math.inf
    #: The size of f that `FLOOR` is a share of.
    scale: float = 0.0
    #: The least gap so far, and the epoch that last improved it.
    least_gap: float = math.inf
    improved_at: int = 0
    #: The first epoch at which each of the two dear checks may run again.
    confirm_at: int = 0
    runaway_at: int = 1
    #: The objective when it last fell by a noticeable share of the tolerance, and the epoch.
    level: float = math.inf
    fell_at: int = 0

    def assess(
        self, problem: Problem, snapshot: Snapshot, epoch: int, run: Run, *, last: bool = False
    ) -> tuple[float | None, str | None]:
        """The gap, and "converged" or "no_minimiser" if the run is over."""
        objective = snapshot.objective
        if not math.isfinite(objective):  # a starting point outside the domain of R
            return None, None
        rounding = problem._resolution(snapshot)
        zero = max(FLOOR * self.scale, min(30 * rounding, 1e-15 * self.scale or math.inf))
        target = 2 * zero if abs(objective) <= zero else run.tol * abs(objective)
        patience = max(10, epoch // 4)
        overdue = last or epoch - self.improved_at >= patience
        wanted = math.inf if overdue else max(target, (objective - self.lower) / 1000)
        bound = problem._lower_bound(snapshot, wanted, run)
        if bound is not None and bound - rounding > self.lower:
            self.lower = bound - rounding
        gap = float(max(objective - self.lower, 0.0) + rounding)
        if gap < 0.999 * self.least_gap:
            self.least_gap, self.improved_at = gap, epoch
        reported = None if bound is None or gap == math.inf else gap
        if run.tol == 0:
            return reported, None

        # Under a penalty too weak to be told from rounding, the gap exists but never closes.
        stuck = epoch - self.improved_at >= patience
        closed = gap <= target
        if objective < self.level - max(target / 100, rounding):
            self.level, self.fell_at = objective, epoch
        stationary = (
            not closed
            and (bound is None or stuck)
            and self._stationary(problem, snapshot, epoch, target, rounding, run)
        )
        if closed or stationary or epoch >= self.runaway_at:
            self.runaway_at = 2 * epoch + 1
            if problem._runs_away(snapshot, run):
                return None, "no_minimiser"
        if closed or stationary:
            return gap if closed else None, "converged"
        return reported, None

    def _stationary(
        self, problem: Problem, snapshot: Snapshot, epoch: int, target: float, rounding: float, run: Run
    ) -> bool:
        geometry = geometry_of(problem)
        settled = epoch == 0 or epoch - self.fell_at > epoch // 20
        if not settled or epoch < self.confirm_at or not geometry.residual(snapshot, run) <= run.tol:
            return False
        # A small gradient can hide a long flat valley. Look for one.
        self.confirm_at = epoch + 1 + epoch // 8
        decrease = geometry.newton_decrease(snapshot, run)
        # Along an exponential tail, the model sees only a part of what is left.
        return decrease is None or decrease <= target / 20 + min(rounding, target / 2)
