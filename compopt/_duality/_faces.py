"""The subspaces on which a dual point's gradient is to be set exactly, and what it is to be there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from compopt._duality._gap import penalty_gaps
from compopt._members import declared, is_bundled
from compopt.curvature._dispatch import curvature_of
from compopt.curvature._subspace import Subspace
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.prox import Composed, Monotone, TotalVariation
from compopt.prox._probing import levelled_off, limit_box
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Array, Floats


@dataclass(frozen=True)
class Face:
    """After a move δ on the subspace, the gradient there is to be -(slope + ridge δ). Both are flat."""

    subspace: Subspace
    slope: Floats
    ridge: Floats
    #: Where the subspace is everything, R(x) + R*(slope) - slope·x. Then R* itself is not needed.
    penalty_gap: float | None = None
    #: How far `slope` may be from one for which that holds.
    doubt: Floats | None = None


def faces(problem: LinearBase, snapshot: Snapshot, aim: float, run: Run) -> Iterator[Face]:
    """Those that may give a small gap, the cheapest first."""
    zeros, free = np.zeros(problem.size), free_subspace(problem, snapshot) or Subspace.of(problem, False)
    yield Face(free, zeros, zeros)
    if not is_elastic_net(prox := problem.prox):
        yield _by_a_proximal_step(problem, snapshot, run)
    elif prox.l1 or prox.l2 or prox._bounded:
        x, g = snapshot.point, snapshot.gradient
        l1, l2, lower, upper = prox._entries(problem.shape, problem.size)
        slope = l1 * np.where(x != 0, np.sign(x), -np.sign(g)) + l2 * x
        moving = ((x != 0) | (np.abs(g) >= l1)) & _may_move(x, g + slope, lower, upper)
        support = Subspace.of(problem, problem.coefficients(moving))
        if slope[moving].any() or not np.array_equal(support.moving, free.moving):
            yield Face(support, slope * moving, l2 * moving)
        if 0 < problem.penalty(x) <= aim:  # a penalty too weak to matter
            yield Face(
                Subspace.of(problem, problem.coefficients(_may_move(x, g, lower, upper))), zeros, zeros
            )


def _by_a_proximal_step(problem: LinearBase, snapshot: Snapshot, run: Run) -> Face:
    """A proximal step ends at a point u with a known subgradient p, so R*(p) = p·u - R(u).

    But p is a small difference of large numbers, so the prox's own conjugate is preferred.
    """
    whole, zeros, point = Subspace.of(problem, True), np.zeros(problem.size), snapshot.point
    end, slope, doubt = curvature_of(problem).subgradient(snapshot, run)
    if is_bundled(problem.prox) and (gaps := penalty_gaps(problem, point, -slope)):
        scale = min(gaps, key=gaps.__getitem__)
        return Face(whole, scale * slope, zeros, max(gaps[scale], 0.0))
    gap = problem.penalty(point) - problem.penalty(end) - float(slope @ (point - end))
    return Face(whole, slope, zeros, max(gap, 0.0), doubt)


def free_subspace(problem: LinearBase, snapshot: Snapshot) -> Subspace | None:
    """Where x can go on for ever, one way or both, with no rise in R; None if that is not known."""
    if isinstance(problem.prox, TotalVariation) and is_bundled(problem.prox) and problem.prox.strength:
        return Subspace.of(problem, True, tied=True)
    free = free_entries(problem, snapshot)
    return None if free is None else Subspace.of(problem, free)


def free_entries(problem: Problem, snapshot: Snapshot) -> Array | bool | None:
    """The entries of x that can, or None if they are not known."""
    prox, x = problem.prox, problem.coefficients(snapshot.point)
    if prox.strong_convexity or (is_elastic_net(prox) and prox.l1 and prox.weights is None):
        return False
    if (box := limit_box(prox, problem.shape)) is None:
        is_bounded = is_bundled(prox) and not isinstance(prox, TotalVariation | Monotone | Composed)
        return False if is_bounded else None
    lower, upper = box
    free = ((lower == -math.inf) | (upper == math.inf)) & _may_move(
        x, problem.coefficients(snapshot.gradient), lower, upper
    )
    return free if declared(prox).convex else free | levelled_off(prox, x)


def _may_move(x: Floats, slope: Floats, lower: Floats, upper: Floats) -> Array:
    """The entries that no bound holds against the slope."""
    return ~(((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0)))
