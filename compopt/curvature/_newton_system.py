"""Newton's equations of a linear model on a subspace: by a factor if it is small, and else by iteration."""

import math
from dataclasses import dataclass

import numpy as np

from compopt import _costs
from compopt.curvature._conjugate_gradients import conjugate_gradients
from compopt.curvature._row_hessians import Weighting, curve
from compopt.curvature._subspace import Subspace
from compopt.curvature._whitening import Whitening, whiten
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._metric import DiagonalMetric
from compopt.problem._parts import design_of, over_rows
from compopt.run import Run
from compopt.typing import Floats


@dataclass
class NewtonSystem:
    """H + diag(ridge), for the mean Hessian H under a weighting. All its vectors are flat."""

    problem: LinearBase
    snapshot: Snapshot
    weighting: Weighting
    subspace: Subspace
    ridge: Floats
    run: Run

    def __post_init__(self) -> None:
        self.factor: Whitening | None = None
        #: Whether its solutions can be trusted.
        self.is_sound = True
        if self.subspace.size <= _costs.LARGEST_HESSIAN:
            ridge = self.subspace.contract(self.ridge)
            self.factor = whiten(self.problem, self.snapshot, self.weighting, self.subspace, ridge, self.run)
            self.is_sound = self.factor is not None and self.factor.is_clear

    def solve(self, right: Floats, noise: Floats, most_decrease: float = math.inf) -> Floats | None:
        """The solution on the subspace, as near as `noise` if it can be; None if that is too expensive."""
        if self.factor is not None:
            basis = self.factor.basis
            return self.subspace.expand(basis @ (basis.T @ self.subspace.contract(right)))
        moving, design, k = self.subspace.moving.ravel(), design_of(self.problem), self.problem.n_outputs
        assert self.snapshot.curvatures is not None
        weight = float(self.snapshot.curvatures.mean()) or 1.0
        diagonal = weight * np.append(design.variances, 1.0).repeat(k)[: len(right)] + self.ridge
        scales = np.divide(moving, diagonal, out=np.zeros(len(right)), where=diagonal > 0)
        frame = DiagonalMetric(centres=design.means)
        return conjugate_gradients(
            self.product,
            lambda residual: frame.plain_move(scales * frame.centred_slope(residual)),
            right,
            lambda residual, _: bool((np.abs(residual) <= noise)[moving].all()),
            most_decrease,
            self.run,
        )

    def dual_norm(self, right: Floats) -> float:
        """‖right‖ in the inverse's norm, or 0 where there is no factor to tell."""
        if self.factor is None:
            return 0.0
        return float(np.linalg.norm(self.factor.basis.T @ self.subspace.contract(right)))

    def largest_dual_norm(self, sizes: Floats) -> float:
        """A bound on `dual_norm` for any vector whose entries are within these sizes."""
        if self.factor is None:
            return 0.0
        return float(np.linalg.norm(np.abs(self.factor.basis).T @ self.subspace.contract(sizes)))

    def null_part(self, move: Floats, noise: Floats) -> Floats | None:
        """A move's projection onto the null space; None if that is too expensive."""
        own = self.subspace.contract(move) / np.maximum(self.subspace.contract(np.ones(len(move))), 1)
        if self.factor is not None:
            return self.subspace.expand(self.factor.null @ (self.factor.null_coordinates @ own))
        move = self.subspace.expand(own)
        solution = self.solve(self.product(move), noise)
        return None if solution is None else move - solution

    def product(self, move: Floats) -> Floats:
        return (
            hessian_product(self.problem, self.snapshot, self.weighting, move, self.run) + self.ridge * move
        )


def hessian_product(
    problem: LinearBase, snapshot: Snapshot, weighting: Weighting, move: Floats, run: Run
) -> Floats:
    return over_rows(problem, _product, snapshot, run, weighting, move)["product"]


def _product(
    problem: LinearProblem, snapshot: Snapshot, run: Run, weighting: Weighting, move: Floats
) -> Answer:
    hessians = weighting(problem, snapshot, run)
    return {"product": curve(design_of(problem), hessians, problem.n_outputs, move[:, None], run)[0][:, 0]}
