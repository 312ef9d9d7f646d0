"""`cross_validate`: a path on each fold, scored on the rows that the fold holds out."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from compopt.driver import solve
from compopt.errors import ConvergenceWarning, unknown_name
from compopt.problem import LinearProblem
from compopt.problem._linear_base import for_loss
from compopt.result import Result
from compopt.run import Run
from compopt.selection._folds import Fold, Splits, choose_folds
from compopt.selection._grid import choose_grid
from compopt.selection._path import check_problem, descend
from compopt.selection._strength import with_strength
from compopt.typing import Floats, Indices

#: Given the results of the problems at one strength, and the held-out rows, a number that is better if lower.
Judge: TypeAlias = Callable[[Sequence[Result], Indices], float]


@dataclass(frozen=True, repr=False, eq=False)
class CVResult:
    strengths: Floats
    #: The held-out score, as folds × strengths. Lower is better.
    scores: Floats
    #: What the scores measure: "loss", "error", or the name of the caller's function.
    scoring: str
    #: The fit to all the rows at `best_strength`.
    result: Result

    @property
    def mean(self) -> Floats:
        return self.scores.mean(axis=0)

    @property
    def standard_error(self) -> Floats:
        """That of `mean`, from the spread over the folds. It is 0 with a single fold."""
        return self.scores.std(axis=0) / np.sqrt(max(len(self.scores) - 1, 1))

    @property
    def best_index(self) -> int:
        return _best_index(self.strengths, self.scores)

    @property
    def best_strength(self) -> float:
        """The strength with the least mean score; the greatest, if several tie."""
        return float(self.strengths[self.best_index])

    @property
    def one_se_strength(self) -> float:
        """The greatest strength whose mean score is within a standard error of the best."""
        limit = (self.mean + self.standard_error)[self.best_index]
        return float(self.strengths[self.mean <= limit].max())

    def __repr__(self) -> str:
        return (
            f"CVResult(best_strength={self.best_strength:.3g}, "
            f"{self.scoring}={self.mean[self.best_index]:.6g}, "
            f"{len(self.scores)} folds × {len(self.strengths)} strengths)"
        )


def cross_validate(
    problem: LinearProblem,
    strengths: ArrayLike | None = None,
    *,
    cv: Splits = 5,
    scoring: str | Callable[[Result, Indices], float] = "loss",
    n_strengths: int = 50,
    min_ratio: float | None = None,
    n_jobs: int | None = None,
    seed: int | None = 0,
    progress: bool = False,
    **solve_options: Any,
) -> CVResult:
    """Choose the strength of a problem's penalty on held-out rows, and fit all the rows with it.

    strengths, n_strengths, min_ratio: the grid, as for `path`. All folds use that of the whole problem.
    cv: a number of folds, which are shuffled, and stratified if there are classes; or (train, test) pairs of
        row numbers.
    scoring: "loss", the problem's own; "error", the share of wrong labels, or without classes the mean
        squared error; or a function of a `Result` and the held-out row numbers. Lower is better.
    n_jobs: how many folds run at once, as in joblib. They run in threads, unless `joblib.parallel_config`
        names another backend.
    seed: for the folds and the solver.
    progress: show a progress bar on standard error.
    solve_options: `solver`, `tol` and the like, given to every `solve`.
    """
    if callable(scoring):
        name = getattr(scoring, "__name__", "score")
        judge: Judge = functools.partial(_ask, scoring)
    elif not isinstance(scoring, str):
        raise TypeError(f"scoring must be a name or a function, not {type(scoring).__name__}")
    elif scoring in MEASURES:
        name, judge = scoring, functools.partial(held_out, MEASURES[scoring], [problem])
    else:
        raise ValueError(unknown_name("scoring", scoring, MEASURES))
    check_problem(problem)
    folds = choose_folds(problem, None if problem.classes is None else problem._y, cv, seed)
    wanted, options = (strengths, n_strengths, min_ratio), {**solve_options, "seed": seed}
    grid, scores, (result,) = select(
        [problem], wanted, folds, judge, options, n_jobs=n_jobs, progress=progress
    )
    return CVResult(grid, scores, name, result)


def select(
    problems: Sequence[LinearProblem],
    wanted: tuple[ArrayLike | None, int, float | None],
    folds: Sequence[Fold],
    judge: Judge,
    options: dict[str, Any],
    *,
    n_jobs: int | None,
    progress: bool = False,
) -> tuple[Floats, Floats, list[Result]]:
    """The grid, the scores and the best fits, for problems on the same rows that make up one model.

    `wanted` holds the arguments of `choose_grid`.
    """
    import joblib

    grid, starts = choose_grid(problems, *wanted)
    # Solves in one process share its cores, and joblib limits the threads of the processes that it starts.
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator" if progress else "list")
    done = parallel(joblib.delayed(_score_fold)(problems, grid, fold, judge, options) for fold in folds)
    rows, missed = zip(*(tqdm(done, total=len(folds), unit=" folds") if progress else done), strict=True)
    if sum(missed):  # the warnings of other processes do not reach the caller
        warnings.warn(
            f"{sum(missed)} of the fits on the folds did not converge, so their scores may be off. "
            "Try a larger max_epochs, tol or min_ratio.",
            ConvergenceWarning,
            stacklevel=3,
        )
    scores = np.array(rows)
    best = grid[_best_index(grid, scores)]
    results = [
        solve(problem.with_prox(with_strength(problem.prox, best)), **{"x0": start, **options})
        for problem, start in zip(problems, starts, strict=True)
    ]
    return grid, scores, results


def _best_index(grid: Floats, scores: Floats) -> int:
    means = scores.mean(axis=0)
    if not np.isfinite(means).any():
        raise ValueError("the held-out score is not finite at any strength")
    return int(np.lexsort((-grid, means))[0])  # NaN sorts last


def _score_fold(
    problems: Sequence[LinearProblem], grid: Floats, fold: Fold, judge: Judge, options: dict[str, Any]
) -> tuple[Floats, int]:
    """One fold's scores, and how many of its fits fell short."""
    train, test = fold
    scores, missed = np.zeros(len(grid)), 0
    paths = [descend(problem.subset(train), grid, **options) for problem in problems]
    for steps in zip(*paths, strict=True):
        indices, results = zip(*steps, strict=True)
        scores[indices[0]] = judge(results, test)
        missed += sum(not result.converged for result in results)
    return scores, 0 if options.get("tol") == 0 else missed


def _ask(scoring: Callable[[Result, Indices], float], results: Sequence[Result], rows: Indices) -> float:
    return scoring(results[0], rows)


def held_out(
    measure: Callable[[LinearProblem, Floats, Floats], Floats],
    problems: Sequence[LinearProblem],
    results: Sequence[Result],
    rows: Indices,
) -> float:
    """The weighted mean of a measure over these rows, summed over the problems."""
    total = 0.0
    for problem, result in zip(problems, results, strict=True):
        margins = for_loss(problem.margins(problem.join(result.x, result.intercept), Run(), rows))
        weights = problem._design.weights
        values = measure(problem, margins, problem._y[rows])
        total += np.average(values, weights=None if weights is None else weights[rows])
    return float(total)


def _loss(problem: LinearProblem, margins: Floats, targets: Floats) -> Floats:
    return problem.loss.value(margins, targets)


def _error(problem: LinearProblem, margins: Floats, targets: Floats) -> Floats:
    misses = problem.loss.predict(margins) - targets
    return misses**2 if problem.classes is None else 1.0 * (misses != 0)


MEASURES = {"loss": _loss, "error": _error}
