"""Along a path, has a solver go through several strengths at once, and certifies them all by one pass."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from compopt._duality._first_order import extremes
from compopt._kernels.evaluation import evaluate
from compopt._members import declared
from compopt._parallel.threads import hold_cores
from compopt.driver import Continuation
from compopt.driver._certificate import Certificate
from compopt.driver._goal import goal_at
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear import snapshots_at
from compopt.problem._parts import design_of, is_its_parts, term_of
from compopt.result import Result
from compopt.run import Run, SeededRun
from compopt.typing import Floats

#: The most strengths for one pass. Beyond this its arithmetic costs more than its reading.
MOST_AHEAD = 16
#: A check holds about this many vectors of n or d numbers for each strength. Together they stay within the
#: size of X, or within the second number.
VECTORS, LEAST_CAPACITY = 8, 1 << 18
#: Narrow integers leave them only this share of that size, since the working set's factor needs the rest.
NARROW_SHARE = 1 / 6
#: The share of the allowed gap that a follower is asked for, and the factor that lowers it after a miss.
AIM, TIGHTEN = 0.8, 0.1
#: An intercept gets up to so many Newton steps. One shorter than this leaves too little for another.
INTERCEPT_STEPS, SETTLED = 3, 1e-5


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
    """`at` makes the path's problem at a strength."""

    def __init__(self, problem: Problem, at: Callable[[float], Any], series: Continuation) -> None:
        self._at, self._carry, self._options = at, series._carry, series._arguments
        self._rest, self._is_possible = 0, False
        if not (isinstance(problem, LinearProblem) and is_its_parts(problem)):
            return
        matrix = design_of(problem).matrix
        share = 1 if matrix._dtype.kind == "f" else NARROW_SHARE
        capacity = max(int(share * matrix.nnz * matrix._dtype.itemsize) // 8, LEAST_CAPACITY)
        self._most = min(capacity // (VECTORS * (problem.n_samples + problem.shape[0])), MOST_AHEAD)
        has_gap = term_of(problem).has_conjugate and not declared(problem).traits
        # A callback, or tol=0, is owed every epoch.
        is_watched = self._options["callback"] is not None or not self._options["tol"]
        self._is_possible = has_gap and not is_watched and problem.n_outputs == 1 and self._most > 1
        #: After it has come to nothing, so many solves go by before the next attempt, and twice as many then.
        self._rest, self._next_rest = 0, 1

    @property
    def follower(self) -> Follower | None:
        engine, last = self._carry.shared.engine, self._carry.last
        is_stale = engine is None or (
            last is not None and engine.problem is last[0] and engine.reached is not last[2]
        )
        return self._carry.cache.get("follower") if is_stale else engine

    def results(self, problem: Problem, solved: Result, strengths: Floats) -> Iterator[Result]:
        """Those at the first few of `strengths[1:]`, after `problem` has been solved at `strengths[0]`."""
        follower, self._rest = self.follower, self._rest - 1
        if not (self._is_possible and follower and follower.problem is problem and self._rest < 0):
            return
        if self._carry.last is None or not solved.gap:
            return
        if len(strengths) < 2 or strengths[1] == strengths[0]:  # the last result needs no work
            return
        assert isinstance(problem, LinearProblem)
        factors = strengths[strengths > 0] / strengths[0]
        run = SeededRun(n_threads=solved.options["n_threads"], tol=self._options["tol"])
        snapshot = self._carry.last[2]
        known = extremes(problem, snapshot, run)
        start, position, aim, misses, began = 1.0, 1, AIM, 0, time.perf_counter()
        while position < len(factors) and misses < 2:
            run.deadline = time.perf_counter() + (self._options["max_time"] or math.inf)
            ahead = factors[position : position + self._most]
            with hold_cores(), np.errstate(all="ignore"):
                goal = goal_at(problem, snapshot, known, run)
                points, margins = follower.follow(snapshot, np.append(start, ahead), aim * goal.aim, run)
                problems = [self._at(own) for own in strengths[position : position + len(points)].tolist()]
                snapshots = snapshots_at(problems, *_with_best_intercepts(problem, points, margins), run)
                run.passes += 1
                held = []
                for own, snapshot, start in zip(problems, snapshots, ahead, strict=False):  # noqa: B007
                    if not math.isfinite(snapshot.objective):
                        break
                    if (gap := Certificate(*known).proof(own, snapshot, run)) is None:
                        break
                    held.append((own, snapshot, gap))
            if not math.isfinite(snapshot.objective):
                break
            misses, position = 0 if held else misses + 1, position + len(held)
            aim *= TIGHTEN if misses else 1
            if held:
                share = (time.perf_counter() - began) / len(held), run.passes / len(held)
                steps, rest = divmod(run.options.pop("newton_steps", 0), len(held))
                yield from [_result(solved, *one, *share, steps + (i < rest)) for i, one in enumerate(held)]
                run.passes, began, self._next_rest = 0.0, time.perf_counter(), 1
        self._rest, self._next_rest = self._next_rest - 1, 2 * self._next_rest


def _with_best_intercepts(problem: LinearProblem, points: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """Then the derivatives sum to zero, and the gap needs no pass of its own. The margins gain an axis."""
    term, points, margins = term_of(problem), np.array(points), np.array(margins, order="C")[:, :, None]
    if term.is_quadratic or not problem.has_intercept:
        return points, margins
    for point, z in zip(points, margins, strict=True):
        for _ in range(INTERCEPT_STEPS):
            _, derivatives, curvatures = evaluate(term.loss, z, term.targets, term.weights)
            step = float(term._shares @ derivatives[:, 0]) / (float(term._shares @ curvatures) or math.inf)
            point[-1] -= step
            z -= step
            if not abs(step) > SETTLED:
                break
    return points, margins


def _result(
    like: Result,
    problem: LinearProblem,
    snapshot: Snapshot,
    gap: float,
    seconds: float,
    passes: float,
    steps: int,
) -> Result:
    x, intercept = problem.split(snapshot.point)
    record: dict[str, Any] = {
        "passes": passes,
        "seconds": seconds,
        "objective": float(snapshot.objective),
        "gap": gap,
    }
    history, options = [{"epoch": 1, **record}], {**like.options, "newton_steps": steps}
    return Result(x, intercept, status=like.status, n_epochs=1, history=history, options=options, **record)
