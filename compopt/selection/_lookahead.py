"""Along a path, has a solver go through several strengths at once, and certifies them all by one pass."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from compopt._duality._first_order import Extremes, extremes, is_bundled
from compopt._kernels.threads import hold_cores
from compopt._members import declared
from compopt.driver import Continuation
from compopt.driver._goal import ROUGH, Finding, goal_at
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.result import Result
from compopt.run import Run
from compopt.typing import Floats

#: The most strengths for one pass. Beyond this its arithmetic costs more than its reading.
MOST_AHEAD = 16
#: A check holds about this many vectors of n or d numbers for each strength. Together they stay within the
#: size of X, or within the second number.
VECTORS, LEAST_ROOM = 8, 1 << 18
#: The share of the allowed gap that a follower is asked for, and the factor that lowers it after a miss.
AIM, TIGHTEN = 0.8, 0.1
#: The relative error of a penalty's share of the gap, whose terms are sums.
ROUNDING = 4e-15


class Follower(Protocol):
    """What a solver may leave in `run.carried["follower"]`, to be asked for several points of a path at once.

    Its answers are checked, and one that falls short is solved again in the ordinary way.

    Attributes
    ----------
    problem : LinearProblem
        The one that the solver was given.
    """

    problem: LinearProblem

    def follow(self, snapshot: Snapshot, factors: Floats, accuracy: float, run: Run) -> tuple[Floats, Floats]:
        """Solve the problem with R times each of `factors[1:]`, or times the first few of them.

        Parameters
        ----------
        snapshot : Snapshot
            A solution, or a near one, under `factors[0]` times R. Its gradient may be only near too.
        factors : ndarray
            They are positive, and do not rise.
        accuracy : float
            The duality gap to aim for at `factors[0]`. It shrinks in proportion to the factor.
        run : Run

        Returns
        -------
        points : ndarray of shape (count, problem.size)
            Flat points. The loss has one output.
        margins : ndarray of shape (count, n)
            Theirs, as `problem.margins` would give them. Like a solver's snapshot, they are trusted.
        """


class Lookahead:
    def __init__(self, problem: Problem, series: Continuation) -> None:
        self._carry, self._options = series._carry, series._arguments
        self._rest, self._is_possible = 0, False
        if not isinstance(problem, LinearProblem):
            return
        room = max(problem._design.storage.nnz, LEAST_ROOM)
        self._most = min(room // (VECTORS * (problem.n_samples + problem.shape[0])), MOST_AHEAD)
        # A stranger's conjugate is checked by the driver, and a callback is owed every epoch.
        is_known = is_bundled(problem.loss) and problem._has_conjugate and not declared(problem).traits
        is_watched = self._options["callback"] is not None or not self._options["tol"]
        self._is_possible = is_known and not is_watched and problem.n_outputs == 1 and self._most > 1
        #: After it has come to nothing, so many solves go by before the next attempt, and twice as many then.
        self._rest, self._next_rest = 0, 1

    @property
    def follower(self) -> Follower | None:
        return self._carry.cache.get("follower")

    def results(self, problem: Problem, solved: Result, strengths: Floats) -> Iterator[Result]:
        """Those at the first few of `strengths[1:]`, after `problem` has been solved at `strengths[0]`."""
        follower, self._rest = self.follower, self._rest - 1
        if not (self._is_possible and follower and follower.problem is problem and self._rest < 0):
            return
        if self._carry.last is None or not solved.gap or not is_bundled(problem.prox):
            return
        if len(strengths) < 2 or strengths[1] == strengths[0]:  # the last result needs no work
            return
        assert isinstance(problem, LinearProblem)
        factors = strengths[strengths > 0] / strengths[0]
        run = Run(n_threads=solved.options["n_threads"], tol=self._options["tol"])
        snapshot = self._carry.last[2]
        known = extremes(problem, snapshot, run)
        start, position, aim, misses, began = 1.0, 1, AIM, 0, time.perf_counter()
        while position < len(factors) and misses < 2:
            run.deadline = time.perf_counter() + (self._options["max_time"] or math.inf)
            ahead = factors[position : position + self._most]
            with hold_cores(), np.errstate(all="ignore"):
                goal = goal_at(problem, snapshot, known, run)
                points = follower.follow(snapshot, np.append(start, ahead), aim * goal.aim, run)
                checked = list(_check(problem, *points, ahead, known, run))
            held = [(snapshot, gap) for snapshot, gap in checked if gap is not None]
            snapshot, start = checked[-1][0], ahead[len(checked) - 1]
            if not math.isfinite(snapshot.objective):
                break
            misses, position = 0 if held else misses + 1, position + len(held)
            aim *= TIGHTEN if misses else 1
            if held:
                share = (time.perf_counter() - began) / len(held), run.passes / len(held)
                yield from [_result(problem, solved, *pair, *share) for pair in held]
                run.passes, began, self._next_rest = 0.0, time.perf_counter(), 1
        self._rest, self._next_rest = self._next_rest - 1, 2 * self._next_rest


def _check(
    problem: LinearProblem,
    points: Floats,
    margins: Floats,
    factors: Floats,
    known: Extremes,
    run: Run,
) -> Iterator[tuple[Snapshot, float | None]]:
    """Each point's snapshot under its multiple of R and its gap, up to the first too wide, which is None.

    The gradient is that of the dual point: the derivatives, after a Newton step in the intercept.
    """
    design, loss, prox = problem._design, problem.loss, problem.prox
    (count, n), d = margins.shape, problem.shape[0]
    flat, targets = margins.ravel(), np.tile(problem.targets, count)
    weighted = lambda per_row: design.weighted(per_row.reshape(count, n).T).T / n  # noqa: E731
    values, derivatives = weighted(loss.value(flat, targets)).sum(axis=1), loss.derivative(flat, targets)
    duals, curvatures = derivatives.reshape(count, n).copy(), loss.curvature(flat, targets).reshape(count, n)
    if problem.has_intercept:
        duals -= curvatures * (weighted(duals).sum(axis=1) / weighted(curvatures).sum(axis=1))[:, None]
    gradients = design.storage.multiply_transposed(weighted(duals).T.copy(), run.n_threads).T.copy()
    run.passes += 1

    # The gap at t times the dual point is the loss's share plus R's, and each is a Fenchel-Young gap.
    scales, penalties, shares = np.ones((3, count))
    for i, factor in enumerate(factors[:count].tolist()):
        pull = gradients[i, :d] / -factor
        scale = 1.0 if prox.strong_convexity else prox.dual_scale(pull)
        penalty, conjugate, along = prox(points[i, :d]), prox.conjugate(scale * pull), pull @ points[i, :d]
        share = penalty + conjugate - scale * along + ROUNDING * (penalty + abs(conjugate) + abs(along))
        scales[i], penalties[i], shares[i] = scale, factor * penalty, factor * share
    shares += weighted(loss.duality_gap(flat, targets, (duals * scales[:, None]).ravel())).sum(axis=1)

    for i, slopes in enumerate(derivatives.reshape(count, n, 1)):
        objective, error = values[i] + penalties[i], problem._margin_error(points[i], slopes)
        snapshot = Snapshot(points[i], values[i], objective, gradients[i], slopes, curvatures[i], None, error)
        rounding = problem.rounding(snapshot)
        finding = Finding(max(shares[i], 0.0), float(max(shares[i], 0.0) + 2 * rounding))
        # Near an exact fit the driver has finer means.
        is_resolved = objective - known.floor > ROUGH * rounding
        if not (is_resolved and goal_at(problem, snapshot, known, run).is_met(finding)):
            yield snapshot, None
            return
        yield snapshot, finding.gap


def _result(
    problem: LinearProblem, like: Result, snapshot: Snapshot, gap: float, seconds: float, passes: float
) -> Result:
    x, intercept = problem.split(snapshot.point)
    record: dict[str, Any] = {
        "passes": passes,
        "seconds": seconds,
        "objective": float(snapshot.objective),
        "gap": gap,
    }
    history, options = [{"epoch": 1, **record}], dict(like.options)
    return dataclasses.replace(
        like, x=x, intercept=intercept, n_epochs=1, history=history, options=options, **record
    )
