"""A gap from a dual point that has been moved to meet the optimality conditions on a face of R.

Along an unpenalised direction, R* is finite only if the dual point's gradient is exactly zero. Newton's
move δ on that subspace gives such a point, s + W X δ, where W holds the loss's second derivatives. The gap
is then summed from its non-negative terms, so no constant in the objective can drown it.
"""

import math

import numpy as np

from compopt._duality._faces import Face
from compopt._duality._gap import penalty_gaps
from compopt._members import declared
from compopt.curvature._newton_system import NewtonSystem
from compopt.curvature._row_hessians import LossHessians
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._base import SUM_ROUNDING
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import design_of, over_rows, term_of
from compopt.problem._rounding import derivative_size, precise_margins
from compopt.problem._row_term import for_loss
from compopt.problem._term import times
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Floats

#: A gradient is as good as exact once it is off by this share of its terms: rounding X would do as much.
EXACT = 1e-15
#: Each correction gains at least two digits.
MOST_CORRECTIONS = 8
#: A row that could be fitted ever better must keep this share of its derivative. A dual point that stays
#: inside its domain shows that there is a minimiser, and Newton's move toward a limit would take all of it.
KEPT = 0.5
#: Without the loss's conjugate, a dual point can be scaled no further than this from 1.
UNSCALED = 1e-12


def projected_gap(problem: LinearBase, snapshot: Snapshot, face: Face, aim: float, run: Run) -> float | None:
    """A bound on P(x) - P*, or None if this face has no dual point. It is inf if that could not be told.

    Without the loss's conjugate, it is the second-order model's estimate of that bound.
    """
    system = NewtonSystem(problem, snapshot, LossHessians(), face.subspace, face.ridge, run)
    if not system.is_sound:
        return math.inf
    sizes = design_of(problem).root_mean_squares.repeat(problem.n_outputs)
    move, residual = np.zeros(problem.size), snapshot.gradient + face.slope
    derivatives = derivative_size(problem, snapshot)
    noise = EXACT * derivatives * sizes
    for _ in range(MOST_CORRECTIONS):
        if (correction := system.solve(residual, noise / 2, aim)) is None:
            return math.inf
        move -= correction
        found = over_rows(problem, _dual_gradient, snapshot, run, move)
        residual = found["gradient"] + face.slope + face.ridge * move
        noise = (
            EXACT * (derivatives + math.sqrt(found["curvatures"]) * design_of(problem).terms(move)) * sizes
        )
        if (np.abs(face.subspace.contract(residual)) <= face.subspace.contract(noise)).all():
            break
    else:
        return None

    gaps = {1.0: face.penalty_gap or 0.0}
    if face.penalty_gap is None:
        gaps = penalty_gaps(problem, snapshot.point, _tidied(problem, face, move, found["gradient"], noise))
    if not (scales := [scale for scale in gaps if term_of(problem).has_conjugate or scale > 1 - UNSCALED]):
        return None
    losses = over_rows(problem, _loss_gaps, snapshot, run, move, scales)["gaps"]
    gap = min(loss + max(gaps[scale], 0.0) for loss, scale in zip(losses, scales, strict=True))
    # What is left of the residual acts over the distance to the minimiser.
    left = system.dual_norm(residual)
    if face.doubt is not None:
        left += system.largest_dual_norm(face.doubt)
        gap += float(face.doubt @ np.abs(move))
    gap += 2 * left * (left + math.sqrt(2 * max(gap, 0.0))) + SUM_ROUNDING * abs(
        problem.penalty(snapshot.point)
    )
    return float(gap) if gap >= 0 else math.inf


def excess(problem: LinearBase, snapshot: Snapshot, run: Run) -> float:
    """How far f is above that of a perfect fit, without the cancellation of a difference."""
    return float(over_rows(problem, _loss_gaps, snapshot, run, None, [0.0])["gaps"][0])


def _tidied(problem: LinearBase, face: Face, move: Floats, gradient: Floats, noise: Floats) -> Floats:
    """The dual point's gradient, less the rounding errors that would make R* infinite."""
    subspace = face.subspace
    if subspace.tied:
        shares = subspace.contract(gradient) / np.maximum(subspace.contract(noise), np.finfo(float).tiny)
        return gradient - noise * subspace.expand(shares)
    if is_elastic_net(prox := problem.prox):
        l1 = prox._entries(problem.shape, problem.size)[0]
        gradient = np.where(np.abs(gradient) <= l1 + noise, np.clip(gradient, -l1, l1), gradient)
    return np.where(subspace.moving.ravel(), -(face.slope + face.ridge * move), gradient)


def _dual_point(problem: LinearProblem, snapshot: Snapshot, run: Run, move: Floats) -> tuple[Floats, Floats]:
    """s + W X δ, and X δ. A row that it would take out of bounds stays as it was."""
    s = snapshot.derivatives
    assert s is not None
    margins = design_of(problem).margins(move, run)
    moved = s + times(LossHessians()(problem, snapshot, run), margins[:, :, None])[:, :, 0]
    refused = (
        ~np.isfinite(term_of(problem).conjugates(moved))
        if term_of(problem).has_conjugate
        else np.zeros(len(s), bool)
    )
    if (open_ended := term_of(problem).open_ended()) is not None:
        refused |= (open_ended & (moved * np.sign(s) < KEPT * np.abs(s))).any(axis=1)
    moved[refused] = s[refused]
    return moved, margins


def _dual_gradient(problem: LinearProblem, snapshot: Snapshot, run: Run, move: Floats) -> Answer:
    assert snapshot.curvatures is not None
    weighted, (s, _) = term_of(problem).weighted, _dual_point(problem, snapshot, run, move)
    run.passes += 1
    total = design_of(problem).matrix._sum_precisely(weighted(s), problem.has_intercept)
    return {"gradient": total.ravel() / len(s), "curvatures": weighted(snapshot.curvatures**2).mean()}


def _loss_gaps(
    problem: LinearProblem, snapshot: Snapshot, run: Run, move: Floats | None, scales: list[float]
) -> Answer:
    """The mean of loss(z) + loss*(t s) - t s·z for each scale t."""
    derivatives, weighted = snapshot.derivatives, term_of(problem).weighted
    assert derivatives is not None
    s, margins = (derivatives, derivatives) if move is None else _dual_point(problem, snapshot, run, move)
    if not term_of(problem).has_conjugate:
        return {"gaps": np.full(len(scales), weighted(((s - derivatives) * margins).sum(axis=1)).mean() / 2)}
    z, rest = precise_margins(problem, snapshot.point, run)
    gaps = [
        declared(problem.loss).duality_gap(for_loss(z), term_of(problem).targets, for_loss(scale * s))
        + np.abs((derivatives - scale * s) * rest).sum(axis=1)
        for scale in scales
    ]
    return {"gaps": np.array([weighted(rows).mean() for rows in gaps])}
