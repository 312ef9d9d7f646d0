"""`path`: one problem solved along a grid of strengths, each solve starting from the last."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from compopt._members import declared
from compopt._parallel.threads import limit_threads, thread_limit
from compopt.driver import Continuation
from compopt.driver._solve import split_options
from compopt.errors import check_count
from compopt.newton._working_set import extrapolate
from compopt.problem import Problem
from compopt.result import Result
from compopt.selection._grid import choose_grid
from compopt.selection._head import head_of
from compopt.selection._lookahead import Lookahead
from compopt.selection._strength import at_strength
from compopt.selection._top import Top
from compopt.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class PathResult:
    """The solutions along a path, in the order of its grid.

    Attributes
    ----------
    strengths : ndarray
    results : tuple of Result
        One for each strength, with its own gap.
    coefficients, intercepts : ndarray
        Those of the results, stacked.
    converged : bool
        Whether all of them did.
    """

    strengths: Floats
    results: tuple[Result, ...]

    def __getattr__(self, name: str) -> Any:
        """A path that was solved at once makes its results when they are first asked for."""
        if name != "results" or (make := self.__dict__.get("_make_results")) is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.__dict__.setdefault("results", make())

    def __getstate__(self) -> dict[str, Any]:
        return {
            **{key: value for key, value in vars(self).items() if key != "_make_results"},
            "results": self.results,
        }

    @property
    def coefficients(self) -> Floats:
        """Every x, as strengths × d, or strengths × d × k."""
        return np.array([result.x for result in self.results])

    @property
    def intercepts(self) -> Floats:
        return np.array([result.intercept for result in self.results])

    @property
    def converged(self) -> bool:
        return "_make_results" in vars(self) or all(result.converged for result in self.results)

    def __repr__(self) -> str:
        return (
            f"PathResult({len(self.strengths)} strengths from {self.strengths[0]:.3g} to "
            f"{self.strengths[-1]:.3g}, converged={self.converged}, "
            f"passes={sum(result.passes for result in self.results):.1f})"
        )


def path(
    problem: Problem,
    strengths: ArrayLike | None = None,
    *,
    n_strengths: int = 50,
    min_ratio: float | None = None,
    progress: bool = False,
    max_nonzero: int | None = None,
    **solve_options: Any,
) -> PathResult:
    """Solve a problem with its penalty at each of many strengths.

    The problem's prox gives the form of the penalty, and a strength replaces its leading one: `L1(1.0)` and
    `L1(0.3)` have the same path, and an elastic net keeps its ratio of l2 to l1.

    Parameters
    ----------
    problem : Problem
    strengths : array_like, optional
        The grid, in any order; the results come in the same order. By default it is geometric, from λmax, the
        least strength that makes every penalised coefficient zero.
    n_strengths, min_ratio : int, float
        The length of the default grid, and its end over its start. The ratio is 1e-3 by default, or 1e-7 for
        a pure L2 penalty, whose grid starts at ten times the curvature of the loss. It is less where the
        columns differ greatly in scale.
    progress : bool
        Show a progress bar on standard error.
    max_nonzero : int, optional
        End the path before the first strength at which more features than this are in use. The result then
        holds only the strengths that were kept.
    **solve_options
        `solver`, `tol` and the like, given to `solve` at each strength.

    Returns
    -------
    PathResult
        Under MCP or SCAD it ends at the first strength, if any, whose status is "no_minimiser".
    """
    check_problem(problem)
    most = problem.shape[0] if max_nonzero is None else check_count("max_nonzero", max_nonzero, least=0)
    with limit_threads(allowed_threads(solve_options)):
        grid, (top,) = choose_grid([problem], strengths, n_strengths, min_ratio)
    x0 = solve_options.pop("x0", None)
    steps = Steps(problem, grid, top, x0, solve_options)
    if steps.is_solved and max_nonzero is None and not progress:
        found = object.__new__(PathResult)
        vars(found).update(strengths=grid, _make_results=steps.in_grid_order())
        return found
    results: dict[int, Result] = {}
    for index, result in tqdm(steps, total=len(grid), unit=" fits") if progress else steps:
        if (
            max_nonzero is not None
            and (used := np.count_nonzero(result.x.reshape(len(result.x), -1).any(axis=1))) > most
        ):
            if not results:
                raise ValueError(
                    f"even the greatest strength uses {used} features, more than max_nonzero={most}"
                )
            break
        results[index] = result
    return PathResult(grid[sorted(results)], tuple(results[index] for index in sorted(results)))


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a compopt.LinearProblem or another Problem, not {type(problem).__name__}"
        )


def allowed_threads(options: dict[str, Any]) -> int | None:
    """The limit that the options of `solve` put on the work around the solves too."""
    n_threads = options.get("n_threads")
    return thread_limit(None if n_threads is None else check_count("n_threads", n_threads))


class Steps:
    """Gives each position in the grid with its result, from the greatest strength to the least.

    Under a penalty that levels off, it ends where there is no minimiser: weaker ones have none either.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Floats,
        top: Top | None,
        x0: ArrayLike | Result | None,
        options: dict[str, Any],
    ) -> None:
        if options.get("checkpoint") is not None:
            raise TypeError("checkpoint holds a single solve, so it cannot be used along a path")
        self.problem, self.top, self.options, self.order = (
            problem,
            top,
            options,
            np.argsort(-grid, kind="stable"),
        )
        self.strengths, self.x0 = grid[self.order], top.null if top is not None and x0 is None else x0
        self.head = head_of(problem, self.strengths, self.x0, options)
        #: Whether nothing is left to do but to make the results.
        self.is_solved = self.head is not None and len(self.head) == len(grid)

    def in_grid_order(self) -> Callable[[], tuple[Result, ...]]:
        return lambda: tuple(result for _, result in sorted(self, key=lambda step: step[0]))

    def __iter__(self) -> Iterator[tuple[int, Result]]:
        trail: list[tuple[float, Result]] = []
        for position, result in enumerate(self._results(trail)):
            if self.top is not None and not position:
                result = self.top.settle(result, split_options(self.options)["tol"])
            trail[:] = [*trail[-1:], (self.strengths[position], result)]
            yield int(self.order[position]), result

    def _results(self, trail: list[tuple[float, Result]]) -> Iterator[Result]:
        """`trail` is kept up with the last two of them."""
        position, x0, strengths = 0, self.x0, self.strengths
        if self.head is not None:
            yield from map(self.head.result, range(position := len(self.head)))
        series, at = Continuation(**self.options), functools.partial(at_strength, self.problem)
        lookahead = Lookahead(self.problem, at, series)
        while position < len(strengths):
            current = at(strengths[position])
            if trail:  # a follower makes its own forecast, and the last result costs no pass
                x0 = trail[-1][1] if lookahead.follower else _forecast(current, strengths[position], trail)
            yield (solved := series.solve(current, x0))
            if solved.status == "no_minimiser" and "nonconvex" in declared(current).traits:
                return
            for result in lookahead.results(current, solved, strengths[position:]):
                yield result
                position += 1
            position += 1


def _forecast(problem: Problem, strength: float, trail: list[tuple[float, Result]]) -> Result:
    """A start on the line through the last two solutions, which a lasso path follows between its kinks."""
    (far, before), (near, last) = trail[0], trail[-1]
    if not (far > near > strength and before.converged and last.converged):
        return last
    reach = min((near - strength) / (far - near), 1.0)
    x = extrapolate(before.x, last.x, reach, True)
    intercept = last.intercept + reach * (last.intercept - before.intercept)
    x, intercept = problem.split(problem.project(problem.join(x, intercept)))
    return replace(last, x=x, intercept=intercept)
