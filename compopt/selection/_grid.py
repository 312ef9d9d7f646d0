"""The strengths of a path."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from compopt._kernels.threads import hold_cores, usable_threads
from compopt.curvature import diagonal_metric
from compopt.driver import solve
from compopt.errors import check_count, check_number
from compopt.problem import Problem, Snapshot
from compopt.problem._checks import as_numbers
from compopt.problem._linear_base import LinearBase
from compopt.prox import Box, ElasticNet, Prox
from compopt.result import Result
from compopt.run import Run
from compopt.selection._strength import with_strength
from compopt.typing import Floats

#: The default ends of a grid, as shares of its start. A ridge has no λmax, and acts over more decades.
NORM_RATIO, RIDGE_RATIO = 1e-3, 1e-7
#: They reach columns whose variance is down to this share of the mean. Weaker ones make the grid longer.
REACH = 1e-3


def choose_grid(
    problems: Sequence[Problem], strengths: ArrayLike | None, n_strengths: int, min_ratio: float | None
) -> tuple[Floats, Sequence[Result | None]]:
    """One grid for problems that share a prox, and for each a fit to start from, if one was found."""
    unit = with_strength(problems[0].prox, 1.0)
    if strengths is not None:
        return _check_strengths(strengths), [None] * len(problems)
    n_strengths = check_count("n_strengths", n_strengths)
    if min_ratio is None:
        evenness = _evenness(problems[0])
        min_ratio = RIDGE_RATIO * evenness if _is_ridge(unit) else NORM_RATIO * evenness**0.5
    if check_number("min_ratio", min_ratio, positive=True) >= 1:
        raise ValueError(f"min_ratio must be below 1, not {min_ratio}")
    tops, starts = zip(*(_top(problem, unit) for problem in problems), strict=True)
    # A top of 0 means that every strength gives the same fit, so any grid will do.
    return (max(tops) or 1.0) * np.geomspace(1, min_ratio, n_strengths), starts


def _check_strengths(strengths: ArrayLike) -> Floats:
    grid = as_numbers("strengths", strengths).astype(np.float64)
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(
            f"strengths must be a non-empty vector, but has shape {grid.shape}. For a count, use n_strengths"
        )
    if not (np.isfinite(grid) & (grid >= 0)).all():
        raise ValueError("strengths must be finite and non-negative")
    return grid


def _is_ridge(prox: Prox) -> bool:
    return isinstance(prox, ElasticNet) and not prox.l1


def _evenness(problem: Problem) -> float:
    """At most 1. The strongest columns set the top of a grid, and it has to end where the weak ones act."""
    if not isinstance(problem, LinearBase):
        return 1.0
    design = problem._design
    variances = design.variances[design.variances > 1e-11 * design.mean_squares]  # not constant
    if not len(variances):
        return 1.0
    weak = np.quantile(variances, 0.1, method="lower")
    return float(np.clip(weak / (REACH * variances.mean()), 1e-24, 1))


def _top(problem: Problem, unit: Prox) -> tuple[float, Result]:
    """Where the grid starts, and the fit under an infinite strength."""
    lower, upper = _limit_bounds(unit, problem.shape)
    null = solve(problem.with_prox(Box(lower, upper)), tol=1e-10, seed=0)
    with hold_cores():
        snapshot = problem.snapshot(problem.join(null.x, null.intercept), Run(n_threads=usable_threads()))
    if isinstance(unit, ElasticNet) and _is_ridge(unit):
        return 10 * _total_curvature(problem, snapshot, unit), null
    gradient = problem.coefficients(snapshot.gradient).copy()
    gradient[lower < upper] = 0
    # The margin keeps rounding from letting a feature in at the first strength.
    return (1 + 1e-12) * _dual_norm(unit, -gradient), null


def _limit_bounds(unit: Prox, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The box that λR tends to as λ grows: it pins each penalised feature, and leaves the others free."""
    if isinstance(unit, ElasticNet):
        weights, lower, upper = np.broadcast_to(unit._columns, (3, shape[0]))
        pinned = np.clip(0, lower, upper)
        return np.where(weights > 0, pinned, lower), np.where(weights > 0, pinned, upper)
    scores = unit.entry_scores(np.zeros(shape))
    reach = np.zeros(shape[0]) if scores is None else np.where(np.isinf(scores), np.inf, 0)
    return -reach, reach


def _total_curvature(problem: Problem, snapshot: Snapshot, unit: ElasticNet) -> float:
    """About the trace of f's Hessian, in the ridge's own metric. A ridge well above it leaves x near 0."""
    weights = np.broadcast_to(unit._columns[0], problem.shape[0])
    if not isinstance(problem, LinearBase):
        scales = diagonal_metric(problem.with_prox(None), snapshot, Run()).scales
        return float((1 / np.broadcast_to(scales, weights.shape)[weights > 0] / weights[weights > 0]).sum())
    assert snapshot.curvatures is not None
    spread = (problem._design.variances[weights > 0] / weights[weights > 0]).sum()
    curvature = problem._design.weighted(snapshot.curvatures).mean()
    return float(spread * (curvature or problem.loss.smoothness or 1.0))


def _dual_norm(unit: Prox, pull: Floats) -> float:
    """The least strength at which the penalty holds x against this pull."""
    if isinstance(unit, ElasticNet):
        weights, lower, upper = unit._columns[:, :, None]
        pull, pinned = pull.reshape(len(pull), -1), np.clip(0, lower, upper)
        movable = np.where(pull > 0, pinned < upper, pinned > lower) & (weights > 0)
        resistance = weights * (1 + unit.l2 * np.abs(pinned))
        return float(np.divide(np.abs(pull), resistance, out=np.zeros(pull.shape), where=movable).max())
    if not pull.any():
        return 0.0
    if not unit.convex and (scores := unit.entry_scores(pull)) is not None:
        return float(scores[np.isfinite(scores)].max(initial=0))
    # `dual_scale` tells the norm only of a point outside the dual ball.
    stretch = 1e30 / float(np.abs(pull).max())
    if 0 < (scale := unit.dual_scale(stretch * pull)) < 1:
        return 1 / (stretch * scale)
    raise ValueError(f"no strength is known at which {unit!r} makes x zero: give the grid as strengths")
