"""Finds a direction along which P falls for ever, so that there is no minimiser.

Along one, R does not rise, some rows head for a limit that their loss never reaches, and the rest stay put.
A run that has gone far along it has all but fitted the first kind. So its point, projected onto the
directions that move none of the other rows, is a candidate, and the margins of that candidate decide.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from compopt._duality._faces import free_entries, free_subspace
from compopt._members import declared, is_bundled, overrides
from compopt.curvature._newton_system import NewtonSystem
from compopt.curvature._subspace import Subspace
from compopt.loss import Poisson
from compopt.problem import LinearProblem, MarginProblem, Problem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import design_of, over_rows, term_of
from compopt.problem._row_term import for_loss
from compopt.problem._term import MarginHessian
from compopt.prox import Box
from compopt.prox._probing import FAR, is_no_higher, limit_box
from compopt.run import Run
from compopt.splitting import Splitting
from compopt.typing import Array, Floats, Indices

#: A row whose derivative is above this is not on its way to a limit. Any that is wrongly let go is caught.
FITTED = 0.05
#: A margin below this share of its terms is zero, and a row must advance by this many times as much.
ZERO, CLEAR = 1e-12, 1e3
#: Where there is no factor, the accuracy of the projection.
ITERATED = 1e-15
#: Each try pins the rows that the last candidate moved the wrong way.
MOST_TRIES = 20
#: A third party's f is looked at so far along the direction, to see that it has not risen.
STRETCH = 100.0
#: A column is named if its part in the direction is this share of the largest.
NAMED = 1e-6


class Search(NamedTuple):
    #: The columns of such a direction, the most involved first. It is empty if the intercept runs off alone.
    columns: list[int] | None = None
    #: Whether finding none shows anything.
    is_complete: bool = True


NONE, UNKNOWN = Search(), Search(is_complete=False)


def search(problem: Problem, snapshot: Snapshot, run: Run, *, thorough: bool) -> Search:
    """Look for such a direction. Unless `thorough`, only the point itself is tried."""
    if not isinstance(problem, LinearBase):
        return _of_any_problem(problem, snapshot, run) if thorough else UNKNOWN
    if (
        _separates_all(problem, snapshot, run)
        and (found := _along(snapshot.point, problem, snapshot, run)).columns is not None
    ):
        return found
    if not thorough:
        return UNKNOWN
    if not (term_of(problem).has_limits and term_of(problem).has_exact_hessian):
        is_known = is_bundled(problem.loss) or problem.n_outputs == 1
        return NONE if is_known or _is_confined(problem, snapshot) else UNKNOWN
    if (direction := _along_intercept(problem, snapshot, run)) is not None:
        return _along(direction, problem, snapshot, run)
    return _along_free_columns(problem, snapshot, run)


def among_terms(splitting: Splitting, snapshot: Snapshot, run: Run) -> Search:
    """For a penalty that is taken term by term. It finds only a direction that fits every row."""
    problem, (l1, l2, lower, upper) = splitting.problem, splitting.form
    held = ~(l1 + l2 == 0) | (np.isfinite(lower) & np.isfinite(upper))
    if isinstance(problem, LinearBase) and is_bundled(problem.loss) and not term_of(problem).has_limits:
        return NONE
    if (held & ~np.isnan(l1))[: splitting.n_coefficients].all():
        return NONE
    if not isinstance(problem, LinearBase) or over_rows(problem, _overlap, snapshot, run)["max_overlap"]:
        return UNKNOWN
    K = LinearOperator(
        (splitting.size, problem.size),
        lambda x: held * splitting.multiply(x),
        lambda u: splitting.multiply_transposed(held * u),
        dtype=np.float64,
    )
    direction = snapshot.point - lsqr(K, K @ snapshot.point, atol=ITERATED, btol=ITERATED)[0]
    image = splitting.multiply(direction)
    stopped = held | np.isfinite(np.where(image > 0, upper, lower))
    zero = ZERO * np.abs(direction).max() * np.sqrt(splitting._row_sizes(np.ones(splitting.n_coefficients)))
    there = replace(snapshot, point=direction)
    if (stopped & (np.abs(image) > zero)).any() or over_rows(problem, _overlap, there, run)["max_overlap"]:
        return UNKNOWN
    return _along(direction, problem, snapshot, run)


def _of_any_problem(problem: Problem, snapshot: Snapshot, run: Run) -> Search:
    if (columns := declared(problem).unbounded_columns(snapshot, run)) is not None:
        return Search(columns)
    if _is_confined(problem, snapshot):
        return NONE
    if isinstance(problem, MarginProblem) and (pairs := declared(problem).term.pairs()) is not None:
        return _among_pairs(problem, pairs, snapshot, run)
    return NONE if overrides(problem, "unbounded_columns") else UNKNOWN


def _is_confined(problem: Problem, snapshot: Snapshot) -> bool:
    """Whether R keeps x from running off."""
    return (free := free_entries(problem, snapshot)) is not None and not np.any(free)


def _among_pairs(
    problem: MarginProblem, pairs: tuple[Indices, Indices, Array], snapshot: Snapshot, run: Run
) -> Search:
    """The differences of the pairs' rows have the same directions, as counts that are zero unless tied."""
    if (free := free_entries(problem, snapshot)) is None:
        return UNKNOWN
    (lower, upper, tied), features = pairs, np.flatnonzero(free)
    margins = design_of(problem).margins(snapshot.point, run)[:, 0]
    if not (np.exp(margins[lower] - margins[upper]) <= FITTED).any():
        return NONE
    X = declared(problem).columns(features, run)
    X = X.tocsr() if declared(problem).is_sparse else X
    box = limit_box(problem.prox, problem.shape) if declared(problem.prox).convex else None
    bounds = None if box is None else Box(box[0][features], box[1][features])
    x, differences = snapshot.point[features], X[lower] - X[upper]
    rest = margins[lower] - margins[upper] - differences @ x
    counts = LinearProblem(differences, 1.0 * tied, Poisson(), bounds, offset=rest)
    # Only the true gradient tells which entries a bound holds.
    there = replace(counts.snapshot(x, run), gradient=snapshot.gradient[features])
    found = _along_free_columns(counts, there, run)
    return found if found.columns is None else Search(features[found.columns].tolist())


def _along(direction: Floats, problem: LinearBase, snapshot: Snapshot, run: Run) -> Search:
    if not is_bundled(problem.loss) or overrides(problem, "snapshot"):  # it may not be what it says
        far = problem.snapshot(snapshot.point + STRETCH * direction, run)
        if not far.value <= snapshot.value + ZERO * CLEAR * abs(snapshot.value):
            return UNKNOWN
    sizes = (
        np.abs(direction).reshape(-1, problem.n_outputs).max(axis=1) * design_of(problem).root_mean_squares
    )
    parts = sizes[: problem.shape[0]]
    return Search(np.argsort(-parts, kind="stable")[: np.count_nonzero(parts > NAMED * sizes.max())].tolist())


def _separates_all(problem: LinearBase, snapshot: Snapshot, run: Run) -> bool:
    if (
        not (problem.classes is not None or term_of(problem).has_limits)
        or not (point := snapshot.point).any()
    ):
        return False
    if not is_no_higher(problem.penalty(FAR * point), problem.penalty(point)):
        return False
    return not over_rows(problem, _overlap, snapshot, run)["max_overlap"]


def _overlap(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    counted = term_of(problem).counted
    margins = for_loss(design_of(problem).margins(snapshot.point, run))
    return {"max_overlap": not problem.loss.separates(margins[counted], term_of(problem).targets[counted])}


def _along_intercept(problem: LinearBase, snapshot: Snapshot, run: Run) -> Floats | None:
    """As when a class has no rows, or every count is zero."""
    if not problem.has_intercept:
        return None
    if "loose intercepts" not in term_of(problem).memo:
        found = over_rows(problem, _held_intercepts, snapshot, run)
        term_of(problem).memo["loose intercepts"] = 1.0 * found["max_below"] - found["max_above"]
    loose = term_of(problem).memo["loose intercepts"]
    return np.append(np.zeros(problem.size - len(loose)), loose) if loose.any() else None


def _held_intercepts(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    """For each output, whether some row keeps its margin from running off upward, and downward."""
    counted = term_of(problem).counted
    open_ended = term_of(problem).open_ended()
    assert open_ended is not None
    slopes, open_ended = term_of(problem).origin_derivatives()[counted], open_ended[counted]
    above, below = (~(open_ended & (sign * slopes < 0)).all(axis=0) for sign in (1, -1))
    return {"max_above": above, "max_below": below}


@dataclass(frozen=True)
class _Pinned:
    """A weighting that sees only the rows which must stay put."""

    #: Earlier candidates, each with what counts as zero in its margins.
    rejected: tuple[tuple[Floats, float], ...] = ()

    def __call__(self, problem: LinearProblem, snapshot: Snapshot, run: Run) -> MarginHessian:
        open_ended = term_of(problem).open_ended()
        assert snapshot.derivatives is not None and open_ended is not None
        pinned = ~open_ended | (np.abs(snapshot.derivatives) > FITTED)
        for direction, zero in self.rejected:
            pinned |= term_of(problem).advances(design_of(problem).margins(direction, run)) < -zero
        if problem.n_outputs == 1:
            return MarginHessian(pinned[:, 0].astype(np.float64))
        return MarginHessian(np.zeros(len(pinned)), pinned / pinned.sum(axis=1, keepdims=True))


def _along_free_columns(problem: LinearBase, snapshot: Snapshot, run: Run) -> Search:
    subspace, pinned = free_subspace(problem, snapshot), _Pinned()
    if subspace is not None and not subspace.moving[: subspace.d].any():
        return NONE
    if not over_rows(problem, _loose, snapshot, run)["max_loose"]:
        return NONE
    if subspace is None:
        return UNKNOWN
    zeros, sizes = np.zeros(problem.size), design_of(problem).root_mean_squares.repeat(problem.n_outputs)
    box = limit_box(problem.prox, problem.shape) if declared(problem.prox).convex else None
    terms = design_of(problem).terms(snapshot.point)
    for _ in range(MOST_TRIES):
        system = NewtonSystem(problem, snapshot, pinned, subspace, zeros, run)
        if (direction := system.null_part(snapshot.point, ITERATED * terms * sizes)) is None:
            return UNKNOWN
        direction[np.abs(direction) * sizes <= ITERATED * terms] = 0
        if not direction.any():
            return NONE if system.is_sound else UNKNOWN
        zero, found = ZERO * terms, over_rows(problem, _advances, snapshot, run, direction)
        if not found["max_advance"] > CLEAR * zero:
            return NONE if system.is_sound else UNKNOWN
        move = problem.coefficients(direction)
        if (
            box is not None
            and (blocked := (move != 0) & np.isfinite(np.where(move > 0, box[1], box[0]))).any()
        ):
            subspace = Subspace.of(problem, problem.coefficients(subspace.moving.ravel()) & ~blocked)
        elif found["max_retreat"] <= zero:
            return _along(direction, problem, snapshot, run)
        else:
            pinned = replace(pinned, rejected=(*pinned.rejected, (direction, zero)))
    return UNKNOWN


def _loose(problem: LinearProblem, snapshot: Snapshot, run: Run) -> Answer:
    open_ended = term_of(problem).open_ended()
    assert snapshot.derivatives is not None and open_ended is not None
    return {"max_loose": (open_ended & (np.abs(snapshot.derivatives) <= FITTED)).any()}


def _advances(problem: LinearProblem, snapshot: Snapshot, run: Run, direction: Floats) -> Answer:
    advances = term_of(problem).advances(design_of(problem).margins(direction, run))
    advances = advances[term_of(problem).counted]
    return {"max_advance": advances.max(), "max_retreat": -advances.min()}
