"""The strengths of a path."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from compopt._checks import as_numbers
from compopt._members import declared
from compopt.errors import check_count, check_number
from compopt.problem import Problem
from compopt.problem._linear_base import LinearBase
from compopt.problem._parts import design_of
from compopt.selection._strength import leading_strength, with_strength
from compopt.selection._top import Top, top_of
from compopt.typing import Floats

#: The default ends of a grid, as shares of its start. A ridge has no λmax, and acts over more decades.
NORM_RATIO, RIDGE_RATIO = 1e-3, 1e-7
#: They reach columns whose variance is down to this share of the mean. Weaker ones make the grid longer.
REACH = 1e-3


def choose_grid(
    problems: Sequence[Problem], strengths: ArrayLike | None, n_strengths: int, min_ratio: float | None
) -> tuple[Floats, Sequence[Top | None]]:
    """One grid for problems that share a prox, and for each its top, unless the grid was given."""
    unit = with_strength(problems[0].prox, 1.0)
    if strengths is not None:
        return _check_strengths(strengths), [None] * len(problems)
    n_strengths = check_count("n_strengths", n_strengths)
    if min_ratio is not None and check_number("min_ratio", min_ratio, positive=True) >= 1:
        raise ValueError(f"min_ratio must be below 1, not {min_ratio}")
    if (leading := leading_strength(unit)) != 1:  # a subclass's strengths are multiples of its own
        unit = with_strength(unit, 1.0)
        problems = [declared(problem).with_prox(unit) for problem in problems]
    tops = [top_of(problem, unit) for problem in problems]
    tops = [replace(top, strength=top.strength / leading) for top in tops]
    if min_ratio is None:
        evenness = _evenness(problems[0])
        min_ratio = NORM_RATIO * evenness**0.5 if tops[0].is_exact else RIDGE_RATIO * evenness
    # A top of 0 means that every strength gives the same fit, so any grid will do.
    grid = (max(top.strength for top in tops) or 1.0) * np.geomspace(1, min_ratio, n_strengths)
    return grid, tops


def _check_strengths(strengths: ArrayLike) -> Floats:
    grid = as_numbers("strengths", strengths).astype(np.float64)
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(
            f"strengths must be a non-empty vector, but has shape {grid.shape}. For a count, use n_strengths"
        )
    if not (np.isfinite(grid) & (grid >= 0)).all():
        raise ValueError("strengths must be finite and non-negative")
    return grid


def _evenness(problem: Problem) -> float:
    """At most 1. The strongest columns set the top of a grid, and it has to end where the weak ones act."""
    if not isinstance(problem, LinearBase):
        return 1.0
    design = design_of(problem)
    variances = design.variances[design.variances > 1e-11 * design.mean_squares]  # not constant
    if not len(variances):
        return 1.0
    weak = np.quantile(variances, 0.1, method="lower")
    return float(np.clip(weak / (REACH * variances.mean()), 1e-24, 1))
