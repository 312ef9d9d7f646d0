"""Decides whether a run is over, and what can be proved about its point."""

import math
from dataclasses import dataclass

import numpy as np

from compopt import _costs
from compopt._duality import _first_order
from compopt._duality._anchors import anchored_bound
from compopt._duality._faces import faces
from compopt._duality._feasibility import ROUNDED, is_infeasible, is_remote
from compopt._duality._first_order import Extremes
from compopt._duality._gap import RESOLVED, lower_bound
from compopt._duality._multipliers import Multipliers
from compopt._duality._projection import projected_gap
from compopt._duality._separation import among_terms, search
from compopt._members import declared, is_bundled
from compopt.curvature._decrease import newton_decrease
from compopt.curvature._dispatch import curvature_of
from compopt.driver._goal import CAUTION, ROUGH, Finding, Goal, goal_at
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.problem._parts import term_of
from compopt.prox._composed import has_exact_prox
from compopt.prox._probing import inexactness
from compopt.run import OutOfTime, Run
from compopt.splitting._splitting import SplitSnapshot


@dataclass(frozen=True)
class Patience:
    """When expensive checks run, and when to give up. Fitted to the random problems. No proof needs them."""

    #: A gap is stuck when it has not fallen below this share for so many epochs, or a quarter of the run.
    improved: float = 0.999
    stuck: int = 10
    #: A bound that costs a pass must promise to cut the gap this many times.
    worthwhile: float = 1000.0
    #: The objective has settled when it falls by less than this share of the tolerance.
    settled: float = 0.01
    #: A run has stalled when nothing has moved for so many epochs. That is few if the gap is all rounding,
    #: and otherwise enough for the tuning to have tried all that it has.
    at_rounding: int = 3
    stalled: int = 60
    #: A stuck run has fitted exactly if it is left with this share of a constant fit's loss.
    negligible: float = 1e-20
    #: From this epoch on, a run that has not settled is searched for a direction with no minimiser.
    search_from: int = 63
    #: A search for a proof that the constraints cannot be met takes so many steps for each epoch so far.
    farkas: int = 30
    #: An objective that need not fall is at rest when an epoch changes it by this share of the tolerance.
    still: float = 0.05
    #: And far from the end when by this many times the tolerance.
    moving: float = 10.0


PATIENCE = Patience()
#: The relative error of an exact prox, and of R, which may each sum thousands of terms.
PROX_ROUNDING = 1e-13


@dataclass
class Certificate:
    """The evidence gathered over a run. All fields are plain numbers, so a checkpoint can hold them."""

    #: The fields of `Extremes`.
    floor: float = -math.inf
    scale: float = 0.0
    origin: float = math.inf
    #: The best proven lower bound on P*.
    lower: float = -math.inf
    #: Whether a conjugate has been caught in a contradiction. No bound counts after that.
    refuted: bool = False
    #: The least error proved so far, and the epoch that last improved it.
    least_gap: float = math.inf
    improved_at: int = 0
    #: The objective when it last fell by a share of the tolerance, and when it last moved at all.
    level: float = math.inf
    fell_at: int = 0
    resting: float = math.inf
    moved_at: int = 0
    #: Whether the last point was an exact fit.
    was_exact: bool = False
    #: The first epoch at which each of the two expensive checks may run again.
    confirm_at: int = 0
    runaway_at: int = 1
    #: The least by which a point has missed the constraints on L x.
    least_violation: float = math.inf

    def assess(
        self,
        problem: Problem,
        snapshot: Snapshot,
        epoch: int,
        run: Run,
        *,
        last: bool = False,
        thorough: bool = False,
    ) -> tuple[float | None, str | None]:
        """The gap, and the status if the run is over.

        On the `last` epoch no bound is put off, and with `thorough` no check is.
        """
        if not math.isfinite(snapshot.objective):  # a starting point outside the domain of R
            return None, None
        if isinstance(snapshot, SplitSnapshot):
            try:
                gap, status = self._by_multipliers(problem, snapshot, epoch, run, thorough=thorough)
                if _has_run_off(snapshot, epoch, run, ending=thorough or status is not None):
                    return None, "infeasible"
            except OutOfTime:
                return None, None
            # With an exact prox there are other means, and an estimate, for when this one has got nowhere.
            is_idle = thorough or epoch - self.fell_at >= PATIENCE.stuck
            if status or not (is_idle and has_exact_prox(problem.prox)):
                return gap, status
        if "nonconvex" in declared(problem).traits:
            try:
                return None, self._stationary(problem, snapshot, epoch, run)
            except OutOfTime:  # a check that could not run is no pass
                return None, None
        goal, finding = self._first_order(problem, snapshot, epoch, run, last=last)
        if run.tol == 0:
            return finding and finding.gap, None
        done = self._is_exact_fit(goal, epoch) or goal.is_met(finding)
        try:
            look_closer = not done and self._looks_finished(
                problem, snapshot, goal, finding, epoch, run, thorough=thorough
            )
            ending = done or look_closer or thorough or self._has_stalled(goal, finding, epoch)
            if self._has_no_minimiser(problem, snapshot, epoch, run, ending=ending):
                return None, "no_minimiser"
            if look_closer:
                finding = self._second_order(problem, snapshot, goal, finding, epoch, run)
        except OutOfTime:
            return finding and finding.gap, None
        stalled = self._has_stalled(goal, finding, epoch)
        if done or goal.is_met(finding, stalled=stalled):
            gap = finding.gap if finding else self._gap(snapshot, goal)
            return None if gap is None else gap + goal.zero * self.was_exact, "converged"
        return finding and finding.gap, "stalled" if stalled else None

    def proof(self, problem: Problem, snapshot: Snapshot, run: Run) -> float | None:
        """The gap of a point that is offered as solved, if the first-order bound alone shows that it is."""
        goal, finding = self._first_order(problem, snapshot, 0, run, last=False)
        return finding.gap if finding and goal.is_met(finding) else None

    def _by_multipliers(
        self, problem: Problem, snapshot: SplitSnapshot, epoch: int, run: Run, *, thorough: bool
    ) -> tuple[float | None, str | None]:
        """`assess`, for a penalty that is taken term by term. Nothing but a gap makes it converged."""
        goal = goal_at(problem, snapshot, Extremes(self.floor, self.scale, self.origin), run)
        before = self.resting
        self._track(snapshot.objective, goal, epoch)
        if snapshot.violation:
            return None, self._while_outside(snapshot, goal, epoch, run, thorough=thorough)
        splitting, objective = snapshot.splitting, snapshot.objective
        # While P is on the move, a gap is of interest only now and then: at the powers of two.
        is_early = abs(objective - before) > PATIENCE.moving * goal.aim > 0 and epoch.bit_count() > 1
        is_bare = snapshot.multipliers is None and splitting.size > splitting.n_coefficients
        if not epoch or is_bare or (is_early and not thorough):
            return self._gap(snapshot, goal), None
        found = Multipliers(snapshot, run)
        goal = goal._replace(rounding=goal.rounding + found.rounding)
        goal = goal._replace(aim=max(goal.aim, min(goal.promise, RESOLVED * goal.rounding)))
        self._raise_bound(found, goal, before, epoch, thorough=thorough)
        self.refuted |= not found.is_sound or self.lower > objective + ROUGH * goal.rounding + goal.zero
        if self.refuted:
            self.lower = -math.inf
            return None, "stalled" if self._has_stalled(goal, None, epoch) else None
        self.lower = max(self.lower, self.floor)
        gap = self._gap(snapshot, goal)
        finding = None if gap is None else Finding(gap, gap)
        self._note(math.inf if gap is None else gap, epoch)
        stalled = self._has_stalled(goal, finding, epoch)
        done = self._is_exact_fit(goal, epoch) or goal.is_met(finding, stalled=stalled)
        if run.tol and self._has_no_minimiser(
            problem, snapshot, epoch, run, ending=done or stalled or thorough
        ):
            return None, "no_minimiser"
        if run.tol and done:
            return None if gap is None else gap + goal.zero * self.was_exact, "converged"
        return gap, "stalled" if run.tol and stalled and not has_exact_prox(problem.prox) else None

    def _raise_bound(
        self, found: Multipliers, goal: Goal, before: float, epoch: int, *, thorough: bool
    ) -> None:
        """By the cheapest means that will do. `before` is the last epoch's objective."""
        objective, wanted = found.snapshot.objective, math.inf if thorough else goal.aim

        def suffices(bound: float) -> bool:
            self.lower = max(self.lower, bound - goal.rounding)
            return objective - self.lower + goal.rounding <= goal.aim

        if suffices(found.absorbed(wanted)) or not (goal.aim > 0 and (thorough or found.slackness <= wanted)):
            return
        if found.is_denoising and suffices(found.projected(goal.aim, rigid=True)):
            return
        is_closing = (
            objective - self.lower <= PATIENCE.worthwhile * goal.aim and epoch <= self.improved_at + 1
        )
        if not thorough and (is_closing or epoch < self.confirm_at):
            return
        # Conjugate gradients cost as much as the run, so they wait for P to come to rest.
        if thorough or abs(objective - before) <= PATIENCE.still * goal.aim or not found.is_iterated:
            self.confirm_at = epoch + 1 + epoch // 8
            suffices(found.projected(goal.aim))

    def _while_outside(
        self, snapshot: SplitSnapshot, goal: Goal, epoch: int, run: Run, *, thorough: bool
    ) -> str | None:
        """The status at a point that does not meet the constraints."""
        if snapshot.violation < PATIENCE.improved * self.least_violation:
            self.least_violation, self.improved_at = snapshot.violation, epoch
        if not (run.tol and epoch):
            return None
        stalled = self._has_stalled(goal, None, epoch)
        if stalled or thorough or epoch >= self.runaway_at:
            self.runaway_at = 2 * epoch + 1
            if is_infeasible(snapshot.splitting, snapshot.point, PATIENCE.farkas * epoch, run):
                return "infeasible"
        return "stalled" if stalled else None

    def _stationary(self, problem: Problem, snapshot: Snapshot, epoch: int, run: Run) -> str | None:
        """Without convexity nothing can be proved, but that no short step would move the point."""
        goal = goal_at(problem, snapshot, Extremes(-math.inf, self.scale, self.origin), run)
        self._track(snapshot.objective, goal, epoch)
        if run.tol == 0:
            return None
        is_still = curvature_of(problem).residual(snapshot, goal.aim / run.tol, run) <= run.tol
        stalled = self._has_stalled(goal, None, epoch)
        if self._has_no_minimiser(problem, snapshot, epoch, run, ending=is_still or stalled):
            return "no_minimiser"
        if (is_still or stalled) and _prox_error(problem, snapshot, goal, run) == math.inf:
            return "stalled"
        return "stationary" if is_still else "stalled" if stalled else None

    def _first_order(
        self, problem: Problem, snapshot: Snapshot, epoch: int, run: Run, *, last: bool
    ) -> tuple[Goal, Finding | None]:
        """The goal, and the gap that this snapshot has at little cost, if it has one."""
        objective, bound = snapshot.objective, None
        self.refuted = self.refuted or not _first_order.conjugates_hold(problem, snapshot, run)
        if not self.refuted:
            goal = goal_at(problem, snapshot, Extremes(self.floor, self.scale, self.origin), run)
            self.lower = max(self.lower, self.floor)
            wanted = max(goal.aim, (objective - self.lower) / PATIENCE.worthwhile)
            bound = lower_bound(problem, snapshot, math.inf if last or self._is_stuck(epoch) else wanted, run)
            self.lower = max(self.lower, -math.inf if bound is None else bound - goal.rounding)
            self.refuted = self.lower > objective + ROUGH * goal.rounding + goal.zero
        if self.refuted:
            self.floor = self.lower = -math.inf
            goal, bound = goal_at(problem, snapshot, Extremes(self.floor, self.scale, self.origin), run), None
        self._track(objective, goal, epoch)
        gap = self._gap(snapshot, goal)
        self._note(min(math.inf if gap is None else gap, goal.unexplained), epoch)
        return goal, None if bound is None else Finding(math.inf if gap is None else gap, gap)

    def _second_order(
        self, problem: Problem, snapshot: Snapshot, goal: Goal, known: Finding | None, epoch: int, run: Run
    ) -> Finding | None:
        """A projected dual point's gap. Only where the problem has no gap at all may an estimate stand in."""
        self.confirm_at = epoch + 1 + epoch // 8
        error, is_own = None, is_bundled(problem.prox)
        if (prox_error := _prox_error(problem, snapshot, goal, run)) == math.inf:
            return known
        if (
            isinstance(problem, LinearBase)
            and term_of(problem).has_exact_hessian
            and not (self.refuted or prox_error)
        ):
            snapshot = _first_order.for_projection(problem, snapshot, run)
            for face in faces(problem, snapshot, goal.aim, run):
                if (found := projected_gap(problem, snapshot, face, goal.promise, run)) is not None:
                    error = min(found, math.inf if error is None else error)
                    if error <= goal.aim:
                        break
            if (
                term_of(problem).has_conjugate
                and error is not None
                and error < (known.error if known else math.inf)
            ):
                self.lower = max(self.lower, snapshot.objective - error - goal.rounding)
                self._note(error, epoch)
                return Finding(error, error + goal.rounding)
            if term_of(problem).has_conjugate and is_own:
                return known
            if error == math.inf and not is_own and problem.size > _costs.LARGEST_HESSIAN:
                error = None  # its one face is all the unknowns, on which the equations may have no solution
        bound = None if self.refuted or prox_error else anchored_bound(problem, snapshot, goal.aim, run)
        if bound is not None:
            gap = max(snapshot.objective - bound, 0.0) + 2 * goal.rounding
            if goal.is_met(Finding(gap, gap)):
                self.lower = max(self.lower, bound - goal.rounding)
                return Finding(gap, gap)
            if epoch - self.moved_at < PATIENCE.at_rounding:  # a later point may yet have a proof
                return known
        if known is not None or "nonsmooth" in declared(problem).traits:
            return known
        return Finding(
            newton_decrease(curvature_of(problem), snapshot, goal.promise, run) if error is None else error,
            None,
        )

    def _looks_finished(
        self,
        problem: Problem,
        snapshot: Snapshot,
        goal: Goal,
        finding: Finding | None,
        epoch: int,
        run: Run,
        *,
        thorough: bool,
    ) -> bool:
        """Whether to pay for a second-order check: the cheap gap is missing or stuck, and P is at rest."""
        if finding and not (self._is_stuck(epoch) or finding.error <= RESOLVED * goal.rounding):
            return False
        if thorough:
            return True
        if epoch < self.confirm_at or (epoch and epoch - self.fell_at <= epoch // 20):
            return False
        if "nonsmooth" in declared(problem).traits:  # a subgradient need not be small at the optimum
            return True
        idle = epoch - self.moved_at >= PATIENCE.stuck
        return idle or curvature_of(problem).looks_optimal(snapshot, goal.aim / run.tol, run)

    def _has_no_minimiser(
        self, problem: Problem, snapshot: Snapshot, epoch: int, run: Run, *, ending: bool
    ) -> bool:
        if not ending and epoch < self.runaway_at:
            return False
        self.runaway_at = 2 * epoch + 1
        if isinstance(snapshot, SplitSnapshot) and snapshot.multipliers is not None:
            found = among_terms(snapshot.splitting, snapshot, run)
        else:
            found = search(problem, snapshot, run, thorough=ending or epoch >= PATIENCE.search_from)
        run.options.pop("minimiser", None)
        if found.columns is not None:
            run.options["unbounded_columns"] = found.columns
        elif ending and not found.is_complete:
            run.options["minimiser"] = "unknown"
        return found.columns is not None

    def _is_exact_fit(self, goal: Goal, epoch: int) -> bool:
        """A relative gap cannot close on zero. One more epoch at rounding level gets the last digits."""
        before, self.was_exact = self.was_exact, goal.unexplained <= goal.zero
        # What is left beside huge targets may be their noise. Then a run that still moves can do better, and
        # one at rest has had its second-order check, whose bound is near P.
        is_idle = self._is_stuck(epoch) and epoch - self.moved_at > PATIENCE.stuck + epoch // 8
        is_noise = self.lower - self.floor > goal.unexplained / 2
        negligible = goal.unexplained <= PATIENCE.negligible * self.scale and is_idle and not is_noise
        return goal.unexplained <= 0 or (before and self.was_exact) or negligible

    def _has_stalled(self, goal: Goal, finding: Finding | None, epoch: int) -> bool:
        at_rounding = finding and finding.gap and goal.reported < finding.gap <= RESOLVED * goal.rounding
        still = epoch - max(self.improved_at, self.moved_at)
        return still >= (PATIENCE.at_rounding if at_rounding else PATIENCE.stalled)

    def _is_stuck(self, epoch: int) -> bool:
        return epoch - self.improved_at >= max(PATIENCE.stuck, epoch // 4)

    def _track(self, objective: float, goal: Goal, epoch: int) -> None:
        if objective < self.level - max(PATIENCE.settled * goal.aim, goal.rounding):
            self.level, self.fell_at = objective, epoch
        if not abs(objective - self.resting) <= RESOLVED * goal.rounding:
            self.resting, self.moved_at = objective, epoch

    def _note(self, error: float, epoch: int) -> None:
        if error < PATIENCE.improved * self.least_gap:
            self.least_gap, self.improved_at = error, epoch

    def _gap(self, snapshot: Snapshot, goal: Goal) -> float | None:
        """What the best bound so far proves."""
        return (
            None
            if self.lower == -math.inf
            else float(max(snapshot.objective - self.lower, 0.0) + goal.rounding)
        )


def _prox_error(problem: Problem, snapshot: Snapshot, goal: Goal, run: Run) -> float:
    """How far a third party's prox is from exact at this point; inf if that is too far for the tolerance.

    Every check but a conjugate's rests on it, since a run settles where the prox says that it should.
    """
    if is_bundled(prox := problem.prox):
        return 0.0
    metric, step = curvature_of(problem).natural_step(snapshot, run)
    steps, slope = step * metric.scales, problem.coefficients(metric.centred_slope(snapshot.gradient))
    z = problem.coefficients(snapshot.point) - (steps * slope.T).T
    # The same points each time: a check must not depend on the run's generator, or disturb it.
    error = inexactness(prox, z, prox.prox(z, steps), steps, PROX_ROUNDING, np.random.default_rng(0))
    run.options.pop("inexact_prox", None)
    if error > goal.promise / CAUTION:
        run.options["inexact_prox"] = True
        return math.inf
    return error


def _has_run_off(snapshot: SplitSnapshot, epoch: int, run: Run, *, ending: bool) -> bool:
    """A solver that finds no feasible point may go so far that every constraint is met to rounding."""
    splitting, point = snapshot.splitting, snapshot.point
    is_due = run.tol and (ending or epoch.bit_count() == 1) and not snapshot.violation
    if not is_due or has_exact_prox(splitting.problem.prox) or not is_remote(splitting, point, ROUNDED):
        return False
    return is_infeasible(splitting, point, PATIENCE.farkas * max(epoch, PATIENCE.search_from), run)
