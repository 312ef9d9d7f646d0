"""Solves a problem in a growing set of features, at its own penalty or at multiples of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from compopt._members import declared
from compopt.newton._in_set import InSet, LeastSquares, least_squares_hessian
from compopt.newton._penalties import Penalty, penalty_of
from compopt.newton._quadratic import Subproblem
from compopt.newton._working_set import FeatureSet, Point
from compopt.problem import DataTerm, LinearProblem, Problem, Snapshot
from compopt.problem._parts import parts_of
from compopt.problem._term import FormTerm
from compopt.run import Run
from compopt.typing import Floats

#: The first epoch aims at this share of the tolerance. An epoch that lets in no feature aims lower than the
#: last by the second factor, down to the third share of the objective, which is its rounding error.
AIM, TIGHTEN, ROUNDING = 0.3, 0.03, 1e-16
#: A rise in the objective by this share is no mere rounding of it.
SPOILT = 1e-6
#: R is taken to be at least this share of P.
PENALTY_SHARE = 1e-3
#: A feature may join if it would move under this share of the penalty: a spare one costs less than an epoch.
#: Along a path the share is that of the strong rule (Tibshirani and others, 2012), within these bounds.
SHARE, LEAST_SHARE, MOST_SHARE = 0.9, 0.5, 0.98
#: Ahead of several strengths, the set takes the likeliest features up to this share more than are non-zero,
#: and this many more. They are judged at this share of the way. All are fitted to paths on wide data.
SPARE, LEAST_SPARE, REACH = 0.5, 40, 0.5
#: The share of the points solved ahead that are taken to miss a feature, which wastes those after them.
MISSES = 0.05
#: What a check of some points costs beside its pass, and a point beside its sweeps, in multiply-adds.
CHECK_OVERHEAD, POINT_OVERHEAD = 2e6, 2e5
#: The most convex problems that stand in for a concave penalty in one epoch.
MOST_TANGENTS = 200


def objection(problem: Problem) -> str | None:
    """Say why `epoch` cannot take a problem.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    str or None
        None if it can.
    """
    if (parts := parts_of(problem)) is None:
        return "it has no columns"
    if problem.n_samples > np.iinfo(np.intc).max:
        return "it has too many rows"
    if isinstance(parts[1], FormTerm) and parts[0].matrix.sparse:
        return "its Hessian would make the sparse columns dense"
    if penalty_of(problem.prox, problem.shape) is None:
        if not declared(problem.prox).convex:
            return "its prox is not convex, and has no tangent"
        return "its prox is not an elastic net, a group lasso, SLOPE, or one with a scalar_step"
    return None


def epoch(problem: Problem, snapshot: Snapshot, state: dict[str, Any], run: Run) -> Snapshot:
    """Let features into a working set, solve the problem in that set, and take a snapshot.

    Parameters
    ----------
    problem, snapshot, state, run
        As for `Solver.epoch`. The first state is an empty dict, and `objection` must have found nothing.

    Returns
    -------
    Snapshot
    """
    if snapshot.objective == np.inf:
        snapshot = problem.snapshot(problem.project(snapshot.point), run)
    if "_engine" not in state:
        _set_up(problem, state, run)
    engine: Engine = state["_engine"]
    space = engine.space
    if not state["_is_carried"]:
        _restore_hessian(engine, state, run)

    waiting = engine.admit(snapshot, run)
    if len(space.features) == len(state["features"]):
        state["aim"] *= TIGHTEN
    target = max(state["aim"] * run.tol, ROUNDING) * abs(snapshot.objective)
    if not isinstance(problem, LinearProblem) and (least := declared(problem).least_value) > -np.inf:
        # Without a conjugate, the gap charges a shortfall in the gradient to all of P, not to R alone.
        whole = max(snapshot.objective - least, np.finfo(float).tiny)
        target *= max((snapshot.objective - snapshot.value) / whole, PENALTY_SHARE)
    point = engine.solve(snapshot, target, waiting, run)

    state["features"], run.options["working_set"] = space.features, True
    if (hessian := space.hessian) is not None and engine.term.is_quadratic:  # the keys are a checkpoint's
        state.update(
            gram_sizes=np.array(hessian.gram_sizes), rent=hessian.gram_allowance, credit=hessian.allowance
        )
    reached = problem.snapshot(point, run)
    # Every step descends, unless the columns are so nearly collinear that rounding has spoilt the model.
    is_sound = reached.objective <= snapshot.objective + SPOILT * abs(snapshot.objective)
    engine.reached = reached if is_sound else snapshot
    return engine.reached


def _set_up(problem: Problem, state: dict[str, Any], run: Run) -> None:
    """Take over the set of the last solve along a path, or else copy the columns that the state lists."""
    penalty, parts, last = penalty_of(problem.prox, problem.shape), parts_of(problem), run._shared.engine
    assert penalty is not None and parts is not None
    state.setdefault("aim", AIM)
    if is_carried := last is not None and last.problem is not problem and last.space.suits(parts[0], penalty):
        space = last.space
    else:
        space = FeatureSet(parts[0], penalty, run.n_threads)
        space.add(state.setdefault("features", space.features), run)
    state.setdefault("features", space.features[:0])
    run._shared.engine = Engine(problem, parts[1], penalty, space)
    state.update(_engine=run._shared.engine, _is_carried=is_carried)


def _restore_hessian(engine: "Engine", state: dict[str, Any], run: Run) -> None:
    """Leave just what the saved state determines, so that a checkpoint resumes on the same bits."""
    if "gram_sizes" not in state:
        engine.space.hessian = None
        return
    hessian = least_squares_hessian(engine.term, engine.space)
    hessian.cache, hessian.gram_allowance, hessian.allowance = {}, state["rent"], state["credit"]
    for size in state["gram_sizes"][len(hessian.gram_sizes) :].tolist():
        hessian.grow_gram(size, run)


class Engine:
    """It is also the `compopt.selection.Follower` of its problem."""

    def __init__(self, problem: Problem, term: DataTerm, penalty: Penalty, space: FeatureSet) -> None:
        self.problem, self.term, self.penalty, self.space = problem, term, penalty, space
        self.descent: type[LeastSquares | InSet] = LeastSquares if term.is_quadratic else InSet
        #: What its last epoch returned.
        self.reached: Snapshot | None = None
        self._last_gradient: tuple[float, Floats] | None = None

    def admit(self, snapshot: Snapshot, run: Run) -> bool:
        """Let in features that the snapshot's gradient calls for. Returns whether others have to wait."""
        if self.space.is_small:
            return self.space.admit(None, 0.0, snapshot.point, run)
        share, level = SHARE, self.penalty.level
        if above := self.space.above(level):
            share = min(max(2 - above[-1][0] / level, LEAST_SHARE), MOST_SHARE) if level else SHARE
        scores = self.penalty.scores(self.problem.coefficients(snapshot.gradient))
        return self.space.admit(scores, share, self._by_feature(snapshot.point), run)

    def solve(self, snapshot: Snapshot, target: float, rough: bool, run: Run) -> Floats:
        """A flat point whose gap within the set is about `target`."""
        start, gradient = self._in_set(snapshot.point), self._in_set(snapshot.gradient)
        descent = self.descent(self.term, self.space, start, gradient, run)
        self._descend(descent, 1.0, target, rough, run)
        point = np.zeros((self.problem.size // self.problem.n_outputs, self.problem.n_outputs))
        point[-1], point[self.space.features] = descent.point.intercept, descent.point.x
        return point.ravel()

    def follow(self, snapshot: Snapshot, factors: Floats, accuracy: float, run: Run) -> tuple[Floats, Floats]:
        """As `Follower.follow`."""
        gradient, here, last = self.problem.coefficients(snapshot.gradient), factors[0], factors[-1]
        # Features are ranked by a gradient that keeps to its course for a part of the way.
        ahead, middle = gradient, here - REACH * (here - last)
        if self._last_gradient is not None and self._last_gradient[0] > here:
            before, older = self._last_gradient
            ahead = gradient + min((here - middle) / (before - here), 1.0) * (gradient - older)
        self._last_gradient = here, gradient
        x, scores, threshold = self._by_feature(snapshot.point), None, 1.0
        if (
            not self.space.is_small
            and (rank := len(x) - int((1 + SPARE) * np.count_nonzero(x) + LEAST_SPARE)) > 0
        ):
            scores = np.maximum(self.penalty.scores(gradient / here), self.penalty.scores(ahead / middle))
            threshold = min(np.nextafter(np.partition(scores, rank)[rank], np.inf), 1.0)
        self.space.admit(scores, threshold, x, run)

        descent = self.descent(self.term, self.space, self._in_set(snapshot.point), None, run)
        points, work = [], 0.0
        for factor in factors[1:].tolist():
            work += POINT_OVERHEAD + self._descend(descent, factor, accuracy * factor / here, False, run)
            points.append(descent.point)
            if (
                MISSES * len(points) * work > 2 * (self.space.design.matrix.nnz + CHECK_OVERHEAD)
                or run.expired()
            ):
                break
        x, intercepts = (
            np.hstack([point.x for point in points]),
            np.hstack([point.intercept for point in points]),
        )
        flat = np.zeros((len(points), self.problem.size))
        flat[:, -1], flat[:, self.space.features] = intercepts, x.T
        margins = self.space.columns.multiply(x, intercepts)
        return flat, (margins if self.term.offset is None else margins + self.term.offset).T

    def _descend(
        self, descent: LeastSquares | InSet, factor: float, target: float, rough: bool, run: Run
    ) -> float:
        """Returns the work."""
        level, work = factor * self.penalty.level, 0.0
        forecast: Callable[[], Point | None] = partial(self.space.forecast, level, self.penalty.holds_signs)
        for _ in range(MOST_TANGENTS):
            start = descent.point.x
            subproblem = Subproblem(self.space, self.penalty, factor, start.flatten(), run)
            descent.descend(subproblem, target, rough, forecast)
            work, forecast = work + subproblem.work, lambda: None
            if (
                self.penalty.shortfall(self.space.features, factor, start, descent.point.x) <= target
                or rough
                or run.expired()
            ):
                break
        self.space.remember(level, descent.point)
        return work

    def _by_feature(self, flat: Floats) -> Floats:
        return flat.reshape(-1, self.problem.n_outputs)[: self.problem.shape[0]]

    def _in_set(self, flat: Floats) -> Point:
        table = flat.reshape(-1, self.problem.n_outputs)
        return Point(table.take(self.space.features, 0), table[-1] * self.problem.has_intercept)
