"""Finds a direction along which P falls for ever, so that there is no minimiser.

Along one, R does not rise, some rows head for a limit that their loss never reaches, and the rest stay put.
A run that has gone far along it has all but fitted the first kind. So its point, projected onto the
directions that move none of the other rows, is a candidate, and the margins of that candidate decide.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from compopt._duality._faces import FAR, free_subspace
from compopt.curvature._newton_system import NewtonSystem
from compopt.curvature._row_hessians import RowHessians, are_exact
from compopt.curvature._subspace import Subspace
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase, for_loss
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Floats

#: A row whose derivative is above this is not on its way to a limit. Any that is wrongly let go is caught.
FITTED = 0.05
#: A margin below this share of its terms is zero, and a row must advance by this many times as much.
ZERO, CLEAR = 1e-12, 1e3
#: Where there is no factor, the accuracy of the projection.
ITERATED = 1e-15
#: Each try pins the rows that the last candidate moved the wrong way.
MOST_TRIES = 8
#: A column is named if its part in the direction is this share of the largest.
NAMED = 1e-6


def unbounded_columns(problem: Problem, snapshot: Snapshot, run: Run, *, thorough: bool) -> list[int] | None:
    """The columns of such a direction, the most involved first; None if none was found.

    The list is empty if the intercept runs off alone. Unless `thorough`, only the point itself is tried.
    """
    if not isinstance(problem, LinearBase):
        return problem.unbounded_columns(snapshot, run) if thorough else None
    if not (problem.classes is not None or problem._has_limits):
        return None
    direction = snapshot.point
    if not _separates_all(problem, snapshot, run):
        if not (thorough and problem._has_limits and are_exact(problem)):
            return None
        if (found := _along_intercept(problem, snapshot, run)) is None:
            found = _along_free_columns(problem, snapshot, run)
        if found is None:
            return None
        direction = found
    sizes = np.abs(direction).reshape(-1, problem.n_outputs).max(axis=1) * problem._design.root_mean_squares
    parts = sizes[: problem.shape[0]]
    return np.argsort(-parts, kind="stable")[: np.count_nonzero(parts > NAMED * sizes.max())].tolist()


def _separates_all(problem: LinearBase, snapshot: Snapshot, run: Run) -> bool:
    if problem.penalty(FAR * snapshot.point) != 0 or not snapshot.point.any():
        return False
    return not problem._over_rows(_overlap, snapshot, run)["max_overlap"]


def _overlap(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    counted = slice(None) if problem._design.weights is None else problem._design.weights > 0
    margins = for_loss(problem._change(snapshot.point, run))
    return {"max_overlap": not problem.loss.separates(margins[counted], problem._y[counted])}


def _along_intercept(problem: LinearBase, snapshot: Snapshot, run: Run) -> Floats | None:
    """As when a class has no rows, or every count is zero."""
    if not problem.has_intercept:
        return None
    if "loose intercepts" not in problem._memo:
        found = problem._over_rows(_held_intercepts, snapshot, run)
        problem._memo["loose intercepts"] = 1.0 * found["max_below"] - found["max_above"]
    loose = problem._memo["loose intercepts"]
    return np.append(np.zeros(problem.size - len(loose)), loose) if loose.any() else None


def _held_intercepts(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    """For each output, whether some row keeps its margin from running off upward, and downward."""
    counted = slice(None) if problem._design.weights is None else problem._design.weights > 0
    open_ended = problem._open_ended()
    assert open_ended is not None
    slopes, open_ended = problem._origin_derivatives()[counted], open_ended[counted]
    above, below = (~(open_ended & (sign * slopes < 0)).all(axis=0) for sign in (1, -1))
    return {"max_above": above, "max_below": below}


@dataclass(frozen=True)
class _Pinned:
    """A weighting that sees only the rows which must stay put."""

    #: Earlier candidates, each with what counts as zero in its margins.
    rejected: tuple[tuple[Floats, float], ...] = ()

    def __call__(self, problem: LinearProblem, snapshot: Snapshot, run: Run) -> RowHessians:
        open_ended = problem._open_ended()
        assert snapshot.derivatives is not None and open_ended is not None
        pinned = ~open_ended | (np.abs(snapshot.derivatives) > FITTED)
        for direction, zero in self.rejected:
            pinned |= problem._advances(problem._change(direction, run)) < -zero
        if problem.n_outputs == 1:
            return RowHessians(pinned[:, 0].astype(np.float64))
        return RowHessians(np.zeros(len(pinned)), pinned / pinned.sum(axis=1, keepdims=True))


def _along_free_columns(problem: LinearBase, snapshot: Snapshot, run: Run) -> Floats | None:
    subspace, pinned = free_subspace(problem, snapshot), _Pinned()
    if not subspace.moving[: subspace.d].any() or not problem._over_rows(_loose, snapshot, run)["max_loose"]:
        return None
    zeros, sizes = np.zeros(problem.size), problem._design.root_mean_squares.repeat(problem.n_outputs)
    for _ in range(MOST_TRIES):
        system = NewtonSystem(problem, snapshot, pinned, subspace, zeros, run)
        terms = problem._terms(snapshot.point)
        if (
            direction := system.null_part(snapshot.point, ITERATED * terms * sizes)
        ) is None or not direction.any():
            return None
        zero = ZERO * terms
        direction[np.abs(direction) * sizes <= ITERATED * terms] = 0
        found = problem._over_rows(_advances, snapshot, run, direction)
        if not found["max_advance"] > CLEAR * zero:
            return None
        if is_elastic_net(prox := problem.prox):
            _, lower, upper = prox._entries(problem.shape, problem.size)
            if (
                blocked := ((direction > 0) & (upper < math.inf)) | ((direction < 0) & (lower > -math.inf))
            ).any():
                subspace = Subspace.of(problem, problem.coefficients(subspace.moving.ravel() & ~blocked))
                continue
        if found["max_retreat"] <= zero:
            return direction
        pinned = replace(pinned, rejected=(*pinned.rejected, (direction, zero)))
    return None


def _loose(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    open_ended = problem._open_ended()
    assert snapshot.derivatives is not None and open_ended is not None
    return {"max_loose": (open_ended & (np.abs(snapshot.derivatives) <= FITTED)).any()}


def _advances(problem: LinearProblem, snapshot: Snapshot, run: Run, direction: Floats) -> Answer:
    advances = problem._advances(problem._change(direction, run))
    advances = advances if problem._design.weights is None else advances[problem._design.weights > 0]
    return {"max_advance": advances.max(), "max_retreat": -advances.min()}
