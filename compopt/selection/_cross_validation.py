"""`cross_validate`: a path on each fold, scored on the rows that the fold holds out."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from compopt import registry
from compopt._direct._centred import HELD_OUT
from compopt._members import declared
from compopt._parallel.threads import limit_threads
from compopt.driver import solve
from compopt.driver._solve import SETTLED, split_options
from compopt.errors import ConvergenceWarning, check_flag, unknown_name
from compopt.problem import LinearProblem, Problem
from compopt.problem._parts import term_of
from compopt.result import Result
from compopt.selection._cv_result import CVResult, best_index_of
from compopt.selection._folds import Fold, Splits, choose_folds
from compopt.selection._grid import choose_grid
from compopt.selection._head import Head, fold_heads
from compopt.selection._held_out import SCORINGS, check_measure, measurer, predictions
from compopt.selection._path import Steps, allowed_threads, check_problem
from compopt.selection._strength import at_strength
from compopt.typing import Floats, Indices

#: Given the results of the problems at one strength, and the held-out rows, a number that is better if lower.
Judge: TypeAlias = Callable[[Sequence[Result], Indices], float]
Keep: TypeAlias = bool | Literal["best"]
#: A fold, and the whole path of each problem on it if the first try has solved them all.
_Job: TypeAlias = tuple[Fold, Sequence[Head] | None]


class _Scores(NamedTuple):
    """One fold's, at each strength."""

    scores: Floats
    losses: Floats
    #: The held-out margins, or the fit that gives them.
    predictions: dict[int, Floats | Result]
    #: How many of its fits fell short.
    missed: int


class _Signal:
    """Tells folds that are still running in threads, as after Ctrl-C, that no one is waiting for them."""

    is_set = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.is_set = True


def cross_validate(
    problem: Problem,
    strengths: ArrayLike | None = None,
    *,
    cv: Splits = 5,
    scoring: str | Callable[[Result, Indices], float] = "loss",
    n_strengths: int = 50,
    min_ratio: float | None = None,
    n_jobs: int | None = None,
    seed: int | None = 0,
    progress: bool = False,
    keep_predictions: bool | Literal["best"] = False,
    **solve_options: Any,
) -> CVResult:
    """Choose the strength of a problem's penalty on held-out rows, and fit all the rows with it.

    Parameters
    ----------
    problem : Problem
        One with the ability "subset": a `LinearProblem`, a `DaskProblem` or a `CoxProblem`.
    strengths, n_strengths, min_ratio
        The grid, as for `path`. All folds use that of the whole problem.
    cv : int, array_like, splitter or iterable of (train, test)
        A number of folds, which are shuffled, and stratified by any classes in memory; each row's fold, where
        -1 is never held out; a scikit-learn splitter that needs no groups; or pairs of rows.
    scoring : {"loss", "error", "auc"} or callable
        The problem's own loss; the share of wrong labels, or without classes the mean squared error; minus
        the area under the ROC curve; or a function of a `Result` and the held-out row numbers. Lower is
        better.
    n_jobs : int, optional
        How many folds run at once, as in joblib. They run in threads, unless `joblib.parallel_config` names
        another backend.
    seed : int, optional
        For the folds and the solver.
    progress : bool
        Show a progress bar on standard error.
    keep_predictions : bool or "best"
        Fill in `CVResult.predictions`, which takes n numbers for each strength. With "best" it has those of
        the best strength alone.
    **solve_options
        `solver`, `tol` and the like, given to every `solve`.

    Returns
    -------
    CVResult
    """
    if not (callable(scoring) or isinstance(scoring, str)):
        raise TypeError(f"scoring must be a name or a function, not {type(scoring).__name__}")
    if isinstance(scoring, str) and scoring not in SCORINGS:
        raise ValueError(unknown_name("scoring", scoring, SCORINGS))
    check_problem(problem)
    kind = type(problem).__name__
    if "subset" not in problem.abilities:
        raise TypeError(f"the rows of a {kind} cannot be split into folds: use a compopt.LinearProblem")
    keeps = keep_predictions == "best" or check_flag("keep_predictions", keep_predictions)
    if keeps and not hasattr(problem, "margins"):
        raise ValueError(f"keep_predictions needs the rows in memory, and those of a {kind} are not")
    name = (
        check_measure([problem], scoring)
        if isinstance(scoring, str)
        else getattr(scoring, "__name__", "score")
    )
    judge = scoring if isinstance(scoring, str) else functools.partial(_ask, scoring)
    labels = (
        term_of(problem).targets
        if isinstance(problem, LinearProblem) and problem.classes is not None
        else None
    )
    wanted, options = (strengths, n_strengths, min_ratio), {**solve_options, "seed": seed}
    how = {"n_jobs": n_jobs, "progress": progress, "keep_predictions": keep_predictions}
    found = select([problem], wanted, choose_folds(problem, labels, cv, seed), name, judge, options, **how)[0]  # type: ignore[arg-type]
    warn_at_an_end(found, stacklevel=3)
    return found


def select(
    problems: Sequence[Problem],
    wanted: tuple[ArrayLike | None, int, float | None],
    folds: Sequence[Fold],
    name: str,
    judge: Judge | str,
    options: dict[str, Any],
    *,
    n_jobs: int | None,
    progress: bool = False,
    keep_predictions: Keep = False,
    one_se: bool = False,
) -> tuple[CVResult, list[Result]]:
    """The scores and the best fits, for problems on the same rows that make up one model.

    `wanted` holds the arguments of `choose_grid`. The judge may be the name of a measure. With `one_se`,
    the fits are those at `one_se_strength`.
    """
    limit = allowed_threads(options)
    with limit_threads(limit):
        grid, tops = choose_grid(problems, *wanted)
    sent = {
        key: registry.portable(key, value) if key == "solver" else value for key, value in options.items()
    }
    order = np.argsort(-grid, kind="stable")
    with limit_threads(limit):
        heads = list(
            zip(*(fold_heads(problem, grid[order], folds, options) for problem in problems), strict=True)
        )
    with _Signal() as stop:
        task = functools.partial(_score_fold, problems, grid, judge, keep_predictions, sent, limit, stop)
        jobs = [(fold, own if all(own) else None) for fold, own in zip(folds, heads, strict=True)]
        is_done = judge == "loss" and not (keep_predictions or progress) and all(map(all, heads))
        found = list(map(task, jobs) if is_done else _run_folds(task, jobs, n_jobs, progress))
    scores, losses = np.array([one.scores for one in found]), np.array([one.losses for one in found])
    if missed := sum(one.missed for one in found):  # the warnings of other processes do not reach the caller
        warnings.warn(
            f"{missed} of the fits on the folds did not converge, so their scores may be off. "
            "Try a larger max_epochs, tol or min_ratio.",
            ConvergenceWarning,
            stacklevel=3,
        )

    def fits_at(strength: float) -> list[Result]:
        fits = []
        for problem, top in zip(problems, tops, strict=True):
            fit = solve(at_strength(problem, strength), **{"x0": top and top.null, **options})
            fits.append(
                top.settle(fit, split_options(options)["tol"]) if top and strength == grid[0] else fit
            )
        return fits

    results, kept = fits_at(best := grid[best_index := best_index_of(grid, scores, losses)]), None
    if keep_predictions:
        indices = [best_index] if keep_predictions == "best" else list(range(len(grid)))
        kept = _gathered(problems[0], folds, found, indices)
    chosen = CVResult(grid, scores, name, results[0], losses, kept)
    return chosen, fits_at(chosen.one_se_strength) if one_se and chosen.one_se_strength != best else results


def _gathered(
    problem: Problem, folds: Sequence[Fold], found: Sequence[_Scores], indices: list[int]
) -> Floats:
    """The held-out margins at these strengths. NaN where a row has none."""
    kept = np.full((len(indices), problem.n_samples, *problem.shape[1:]), np.nan)
    for (_, test), one in zip(folds, found, strict=True):
        for margins, index in zip(kept, indices, strict=True):
            if (own := one.predictions.get(index)) is not None:
                margins[test] = predictions(problem, own, test) if isinstance(own, Result) else own
    return kept


def _run_folds(
    task: Callable[[_Job], Any], folds: Sequence[_Job], n_jobs: int | None, progress: bool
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


def warn_at_an_end(found: CVResult, stacklevel: int) -> None:
    grid, best = found.strengths, found.best_strength
    if best == 0 or np.ptp(grid) == 0 or grid.min() < best < grid.max():
        return
    advice = (
        "a weaker penalty may be better. Try a smaller min_ratio, or smaller strengths"
        if best == grid.min()
        else "either a stronger penalty is better, or the features do not predict y"
    )
    warnings.warn(
        f"the best strength, {best:.3g}, is at the end of the grid: {advice}.", stacklevel=stacklevel
    )


def _score_fold(
    problems: Sequence[Problem],
    grid: Floats,
    judge: Judge | str,
    keep_predictions: Keep,
    options: dict[str, Any],
    limit: int | None,
    stop: _Signal,
    job: _Job,
) -> _Scores:
    (train, test), heads = job
    # A strength that the fold's path does not reach has no score.
    scores, losses, missed = np.full(len(grid), np.nan), np.full(len(grid), np.nan), 0
    kept: dict[int, Floats | Result] = {}
    paths: Sequence[Iterable[tuple[int, Result]]]
    with limit_threads(limit):
        if heads is None:
            rest = {key: value for key, value in options.items() if key != "x0"}
            paths = [
                Steps(declared(one).subset(train), grid, None, options.get("x0"), rest) for one in problems
            ]
        else:
            order = np.argsort(-grid, kind="stable")
            scores[order] = losses[order] = sum(head.solutions[:, HELD_OUT] for head in heads)
            if judge == "loss" and not keep_predictions:
                return _Scores(scores, losses, kept, 0)
            paths = [zip(order.tolist(), map(head.result, range(len(grid))), strict=True) for head in heads]
        loss = measurer("loss", problems, train, test) if heads is None else None
        score = measurer(judge, problems, train, test) if isinstance(judge, str) and judge != "loss" else None
        for steps in zip(*paths, strict=False):
            if stop.is_set:
                break
            (index, *_), results = zip(*steps, strict=True)
            if loss is not None:
                scores[index] = losses[index] = loss(results)
            if score is not None or not isinstance(judge, str):
                scores[index] = score(results) if score else judge(results, test)  # type: ignore[operator]
            if keep_predictions == "best" and problems[0].shape[0] < len(test):
                kept[index] = results[0]  # it is smaller than its margins
            elif keep_predictions:
                kept[index] = predictions(problems[0], results[0], test)
            missed += sum(result.status not in SETTLED for result in results)
    return _Scores(scores, losses, kept, 0 if options.get("tol") == 0 else missed)


def _ask(scoring: Callable[[Result, Indices], float], results: Sequence[Result], rows: Indices) -> float:
    return scoring(results[0], rows)
