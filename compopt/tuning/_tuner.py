"""What a tuned epoch does, from start to finish.

1. It moves to a working set under a sparse penalty, or to the row space of a wide problem under a ridge,
   and runs the rest on that as often as it pays.
2. It plans the steps. `_preconditioning` offers a plan in the Hessian's norm, if that is affordable: a few
   large batches or, on a small problem, one Newton step on all the rows. Otherwise `_step` plans small
   batches in a diagonal metric.
3. It may start from an extrapolated point, and has the solver take the steps.
4. It takes a snapshot, and undoes the epoch if that shows harm.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from compopt._members import declared
from compopt.curvature import DiagonalMetric
from compopt.curvature._dispatch import curvature_of
from compopt.errors import unknown_name
from compopt.problem import LinearProblem, Plan, Problem, Snapshot
from compopt.problem._parts import checked_point
from compopt.reduction import _row_space
from compopt.reduction._restriction import Restriction, can_narrow, holds_points
from compopt.reduction._subproblem import Subproblem
from compopt.reduction._working_set import POLICY
from compopt.run import Run
from compopt.solver import Reserved, State
from compopt.tuning._momentum import MOMENTUM
from compopt.tuning._options import LEVERS
from compopt.tuning._preconditioning import PRECONDITIONING
from compopt.tuning._safeguard import SAFEGUARD
from compopt.tuning._situation import Settings, Situation
from compopt.tuning._start import START
from compopt.tuning._state import TuningState, tuning_of
from compopt.tuning._step import STEP
from compopt.typing import Floats

InnerLoop: TypeAlias = Callable[[Problem, Snapshot, Plan, State, Run], Floats]
#: Rows are short if their Hessian costs less than this many passes. Fitted to tall frames of factors.
SHORT_ROWS = 8


class Tuner:
    """Plans a solver's steps. Most solvers subclass `Rule`, which does the calling.

    A tuner holds only its settings. What it learns goes into the solver's state, under a key that cannot
    clash with the solver's own, and a checkpoint saves it with the rest.

    Parameters
    ----------
    supports : iterable of str
        The levers that the solver's steps can follow; see `Rule.supports`.
    off : iterable of str
        Those of them that the caller has switched off.
    batch_size, inner_steps : int, optional
        b and m, where the caller has fixed them.
    newton : bool
        Make every epoch a Newton step on all the rows, whatever the Hessian costs.
    """

    def __init__(
        self,
        supports: Iterable[str] = (),
        *,
        off: Iterable[str] = (),
        batch_size: int | None = None,
        inner_steps: int | None = None,
        newton: bool = False,
    ) -> None:
        supported = frozenset(supports)
        for name in supported.difference(LEVERS):
            raise ValueError(unknown_name("lever", name, LEVERS))
        self._settings = Settings(supported, supported.difference(off), batch_size, inner_steps, newton)

    def epoch(
        self, inner_loop: InnerLoop, problem: Problem, snapshot: Snapshot, state: State, run: Run
    ) -> Snapshot:
        """Run a whole tuned epoch.

        Parameters
        ----------
        inner_loop : callable
            Takes the steps, as `Rule.inner_loop` does.
        problem, snapshot, state, run
            Those given to `Solver.epoch`.

        Returns
        -------
        Snapshot
            That of the new iterate, or the old one if the epoch was undone.
        """
        with set_aside(state) as tuning:
            snapshot = START.with_intercept(tuning.start, problem, snapshot, run)
            snapshot = START.feasible(problem, snapshot, run)
            if subproblem := self._reduce(problem, snapshot, tuning, state, run):
                return self._visit(inner_loop, subproblem, tuning, state, run)
            return self._attempt(inner_loop, problem, tuning, state, run, snapshot)

    def plan(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> tuple[Snapshot, Plan]:
        """Plan an epoch, for a solver that judges the outcome itself and then calls `report`.

        Parameters
        ----------
        problem, snapshot, state, run
            Those given to `Solver.epoch`.

        Returns
        -------
        Snapshot
            Where to start: the given snapshot, or a feasible one if that is outside the domain of R.
        Plan
        """
        snapshot = START.feasible(problem, snapshot, run)
        return snapshot, plan_epoch(problem, snapshot, self._settings, tuning_of(state), run)

    def report(self, state: State, *, kept: bool) -> None:
        """Say whether the planned epoch was kept. After one that was not, the next plan is more careful.

        Parameters
        ----------
        state : State
            The one that `plan` was given.
        kept : bool
        """
        safeguard = tuning_of(state).safeguard
        if kept:
            safeguard.failures = 0
        else:
            SAFEGUARD.back_off(safeguard)

    def _reduce(
        self, problem: Problem, snapshot: Snapshot, tuning: TuningState, state: State, run: Run
    ) -> Subproblem | None:
        if "working_set" not in self._settings.levers or not can_narrow(state, problem):
            return None
        # On a cluster, a working set is worth its copy only for its Hessian.
        wanted = "preconditioning" in self._settings.levers
        if "batches" in problem.abilities:
            wanted = not (wanted and _has_short_rows(problem))
        if wanted and (restriction := POLICY.restrict(problem, snapshot, run)):
            return restriction
        if tuning.row_space_visits < _row_space.MOST_VISITS and not holds_points(state, problem):
            wanted = _row_space.is_wide(problem) if self._settings.newton else _row_space.pays(problem, run)
            if wanted and (span := _row_space.row_space(problem, snapshot, run)):
                tuning.row_space_visits += 1
                return span
        return None

    def _visit(
        self, inner_loop: InnerLoop, subproblem: Subproblem, tuning: TuningState, state: State, run: Run
    ) -> Snapshot:
        """All that the tuning has learnt is about other columns, except how careful to be."""
        inner, own = TuningState(dataclasses.replace(tuning.safeguard)), subproblem.narrow_state(state)
        inner.step.slow, inner.preconditioning.closing = tuning.step.slow, subproblem.is_last
        if not isinstance(subproblem, Restriction):  # its Hessians are part of what it was chosen to cost
            inner.preconditioning.credit = math.inf
        outcome = subproblem.solve(
            functools.partial(self._attempt, inner_loop, subproblem.part, inner, own, run), run
        )
        subproblem.widen_state(own, state)
        tuning.step.slow |= outcome.slow
        if not outcome.moved:
            tuning.safeguard = inner.safeguard
        return outcome.snapshot

    def _attempt(
        self,
        inner_loop: InnerLoop,
        problem: Problem,
        tuning: TuningState,
        state: State,
        run: Run,
        snapshot: Snapshot,
    ) -> Snapshot:
        """Plan an epoch, run it, and undo it if it did harm."""
        plan = plan_epoch(problem, snapshot, self._settings, tuning, run)
        start, diagonal = snapshot, isinstance(plan.metric, DiagonalMetric)
        tuning.preconditioning.epochs += not diagonal
        slow_directions = diagonal or PRECONDITIONING.leaves_slow_directions(tuning.preconditioning)
        if "momentum" in self._settings.levers and slow_directions:
            start = MOMENTUM.extrapolate(tuning.momentum, problem, snapshot, run)
        if diagonal and "momentum" in self._settings.supports:
            start = START.shrink_control(tuning.start, problem, start, plan)
        record(plan, problem, run)
        point = take_steps(inner_loop, problem, start, plan, state, run)
        extrapolated = start is not snapshot
        del start  # its arrays would add to the peak of memory, which comes next
        candidate = problem.snapshot(point, run) if np.isfinite(point).all() else None
        if candidate is not None and SAFEGUARD.accept(tuning.safeguard, problem, snapshot, candidate):
            return candidate
        if not extrapolated:  # otherwise the extrapolation takes the blame
            SAFEGUARD.back_off(tuning.safeguard)
        tuning.momentum.previous = None
        return snapshot


def _has_short_rows(problem: Problem) -> bool:
    """As factors give. Their whole Hessian is cheap, and a copy of some columns saves little of a pass."""
    curvature = curvature_of(problem)
    is_cheap = curvature.hessian_cost(problem.n_samples) < SHORT_ROWS * curvature.pass_cost()
    return is_cheap and isinstance(problem, LinearProblem) and declared(problem).is_sparse


@functools.singledispatch
def plan_epoch(
    problem: Problem, snapshot: Snapshot, settings: Settings, tuning: TuningState, run: Run
) -> Plan:
    """The plan of an epoch. A problem whose rows are out of reach registers its own."""
    now = situation(problem, snapshot, settings, tuning, run)
    return PRECONDITIONING.plan(tuning.preconditioning, now) or STEP.plan(tuning.step, now)


def situation(
    problem: Problem, snapshot: Snapshot, settings: Settings, tuning: TuningState, run: Run
) -> Situation:
    states = tuning.safeguard, tuning.scaling, tuning.sampling
    return Situation(problem, curvature_of(problem), snapshot, run, settings, *states)


@contextlib.contextmanager
def set_aside(state: dict[Any, Any]) -> Iterator[TuningState]:
    """The tuning's part of a state, which meanwhile holds nothing but the solver's own."""
    tuning = tuning_of(state)
    del state[Reserved.TUNING]
    try:
        yield tuning
    finally:
        state[Reserved.TUNING] = tuning


def take_steps(
    inner_loop: InnerLoop, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run
) -> Floats:
    point = inner_loop(problem, snapshot, plan, state, run)
    if not isinstance(point, np.ndarray):
        raise TypeError(f"inner_loop must return a flat point, an array, not {type(point).__name__}")
    # A mean of iterates, for one, may be a last digit outside a constraint.
    return problem.project(checked_point(problem, point)) if np.isfinite(point).all() else point


def record(plan: Plan, problem: Problem, run: Run) -> None:
    """Note in `Result.options` what the epoch will run."""
    options, diagonal = run.options, isinstance(plan.metric, DiagonalMetric)
    options.update(step_size=float(plan.step_size), batch_size=plan.batch_size, inner_steps=plan.inner_steps)
    options["sampling"] = options.get("sampling", False) or plan.law is not None
    options["preconditioning"] = options.get("preconditioning", False) or not diagonal
    newton = not diagonal and plan.batch_size == problem.n_samples
    options["newton_steps"] = options.get("newton_steps", 0) + newton
    options["last_step"] = (
        "newton" if newton else "stochastic" if plan.batch_size < problem.n_samples else "gradient"
    )
