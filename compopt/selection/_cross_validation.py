"""`cross_validate`: a path on each fold, scored on the rows that the fold holds out."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from compopt import registry
from compopt._kernels.threads import limit_threads, thread_limit
from compopt.driver import solve
from compopt.errors import ConvergenceWarning, check_count, unknown_name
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
#: Mean scores this close, as a share of the best, differ only by the rounding of their sums.
TIE = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class CVResult:
    strengths: Floats
    #: The held-out score, as folds × strengths. Lower is better.
    scores: Floats
    #: What the scores measure: "loss", "error", or the name of the caller's function.
    scoring: str
    #: The fit to all the rows at `best_strength`.
    result: Result
    #: The held-out loss, as folds × strengths, which settles ties between scores.
    losses: Floats | None = None

    @property
    def mean(self) -> Floats:
        """Over the folds, but for any whose score is undefined at every strength."""
        return _defined(self.scores).mean(axis=0)

    @property
    def standard_error(self) -> Floats:
        """That of `mean`, from the spread over the folds. It is 0 with a single fold."""
        scores = _defined(self.scores)
        return scores.std(axis=0) / np.sqrt(max(len(scores) - 1, 1))

    @property
    def best_index(self) -> int:
        return _best_index(self.strengths, self.scores, self.losses)

    @property
    def best_strength(self) -> float:
        """The strength with the least mean score. Ties go to the least held-out loss, then the greatest."""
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
        judge: Judge | None = functools.partial(_ask, scoring)
    elif not isinstance(scoring, str):
        raise TypeError(f"scoring must be a name or a function, not {type(scoring).__name__}")
    elif scoring == "loss":
        name, judge = scoring, None
    elif scoring in MEASURES:
        name, judge = scoring, functools.partial(held_out, MEASURES[scoring], [problem])
    else:
        raise ValueError(unknown_name("scoring", scoring, MEASURES))
    check_problem(problem)
    folds = choose_folds(problem, None if problem.classes is None else problem._y, cv, seed)
    wanted, options = (strengths, n_strengths, min_ratio), {**solve_options, "seed": seed}
    grid, scores, losses, (result,) = select(
        [problem], wanted, folds, judge, options, n_jobs=n_jobs, progress=progress
    )
    return CVResult(grid, scores, name, result, losses)


def select(
    problems: Sequence[LinearProblem],
    wanted: tuple[ArrayLike | None, int, float | None],
    folds: Sequence[Fold],
    judge: Judge | None,
    options: dict[str, Any],
    *,
    n_jobs: int | None,
    progress: bool = False,
) -> tuple[Floats, Floats, Floats, list[Result]]:
    """The grid, scores, held-out losses and best fits, for problems on the same rows that make up one model.

    `wanted` holds the arguments of `choose_grid`. Without a judge, the scores are the losses.
    """
    n_threads = options.get("n_threads")
    limit = thread_limit(None if n_threads is None else check_count("n_threads", n_threads))
    with limit_threads(limit):
        grid, starts = choose_grid(problems, *wanted)
    sent = {
        key: registry.portable(key, value) if key == "solver" else value for key, value in options.items()
    }
    task = functools.partial(_score_fold, problems, grid, judge, sent, limit)
    scores, losses, missed = map(np.array, zip(*_run_folds(task, folds, n_jobs, progress), strict=True))
    if missed.any():  # the warnings of other processes do not reach the caller
        warnings.warn(
            f"{missed.sum()} of the fits on the folds did not converge, so their scores may be off. "
            "Try a larger max_epochs, tol or min_ratio.",
            ConvergenceWarning,
            stacklevel=3,
        )
    best = grid[_best_index(grid, scores, losses)]
    _warn_at_an_end(grid, best)
    results = [
        solve(problem.with_prox(with_strength(problem.prox, best)), **{"x0": start, **options})
        for problem, start in zip(problems, starts, strict=True)
    ]
    return grid, scores, losses, results


def _run_folds(
    task: Callable[[Fold], Any], folds: Sequence[Fold], n_jobs: int | None, progress: bool
) -> Iterable[Any]:
    import joblib

    # Solves in one process share its cores, and joblib limits the threads of the processes that it starts.
    pool = functools.partial(joblib.Parallel, n_jobs, prefer="threads")
    calls = [joblib.delayed(task)(fold) for fold in folds]
    if not progress:
        return pool()(calls)
    try:
        parallel = pool(return_as="generator")
    except ValueError:  # this backend hands back all its results at once
        parallel = pool()
    return tqdm(parallel(calls), total=len(folds), unit=" folds")


def _defined(scores: Floats) -> Floats:
    """Without the folds that say nothing, as one that holds out a single class says nothing of an AUC."""
    silent = np.isnan(scores).all(axis=1)
    return scores if silent.all() else scores[~silent]


def _best_index(grid: Floats, scores: Floats, losses: Floats | None) -> int:
    means = _defined(scores).mean(axis=0)
    if not np.isfinite(means).any():
        raise ValueError("the held-out score is not finite at any strength")
    tied = np.isclose(means, np.nanmin(means), rtol=TIE, atol=0)
    mean_losses = means if losses is None else losses.mean(axis=0)
    return int(np.lexsort((-grid, mean_losses, ~tied))[0])  # NaN sorts last


def _warn_at_an_end(grid: Floats, best: float) -> None:
    if best == 0 or np.ptp(grid) == 0 or grid.min() < best < grid.max():
        return
    advice = (
        "a weaker penalty may be better. Try a smaller min_ratio, or smaller strengths"
        if best == grid.min()
        else "either a stronger penalty is better, or the features do not predict y"
    )
    warnings.warn(f"the best strength, {best:.3g}, is at the end of the grid: {advice}.", stacklevel=4)


def _score_fold(
    problems: Sequence[LinearProblem],
    grid: Floats,
    judge: Judge | None,
    options: dict[str, Any],
    limit: int | None,
    fold: Fold,
) -> tuple[Floats, Floats, int]:
    """One fold's scores and held-out losses, and how many of its fits fell short."""
    train, test = fold
    scores, losses, missed = np.zeros(len(grid)), np.zeros(len(grid)), 0
    with limit_threads(limit):
        paths = [descend(problem.subset(train), grid, **options) for problem in problems]
        for steps in zip(*paths, strict=True):
            (index, *_), results = zip(*steps, strict=True)
            losses[index] = held_out(_loss, problems, results, test)
            scores[index] = losses[index] if judge is None else judge(results, test)
            missed += sum(not result.converged for result in results)
    return scores, losses, 0 if options.get("tol") == 0 else missed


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
