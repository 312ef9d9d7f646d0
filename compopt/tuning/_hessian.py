"""The Hessian that a run keeps: when it is stale, and how it is renewed or corrected."""

import math
from dataclasses import dataclass

import numpy as np

from compopt._kernels.sampling import RowLaw
from compopt.curvature import DiagonalMetric, Metric, hessian_metric
from compopt.curvature._whitened_metric import WhitenedMetric, is_singular, may_be_singular, whitening_basis
from compopt.problem._linear_base import LinearBase
from compopt.tuning._situation import Situation
from compopt.typing import Floats


@dataclass
class HessianState:
    matrix: Floats | None = None
    #: In its place, for a problem whose Gram matrix loses digits: T such that T Tᵀ is its inverse.
    basis: Floats | None = None
    #: The rows and the damping that it was made with, and the second derivatives of the watched rows then.
    n_rows: int = 0
    damping: float = 0.0
    watched: Floats | None = None
    #: The epochs that it has served, and where the last began.
    age: int = 0
    last_point: Floats | None = None
    last_gradient: Floats | None = None
    _metric: Metric | None = None

    @property
    def exists(self) -> bool:
        return self.matrix is not None or self.basis is not None


@dataclass(frozen=True)
class HessianPolicy:
    #: The rows whose second derivatives are watched for drift: enough for a mean good to a few percent.
    watched_rows: int = 2000
    #: A Hessian is stale once the damping has fallen this many times. Fitted to the random problems.
    damping_fall: float = 20.0
    #: The damping for rows that have a slope but no curvature. Fitted to the random problems.
    straight_damping: float = 1e-5
    #: A secant is believed if its curvature is within this factor of the Hessian's, and worth a new factor
    #: if they differ by more than `agreement`. One below `noise` of f is rounding error.
    believable: float = 10.0
    agreement: float = 1e-6
    noise: float = 1e-22
    #: The columns that secants may add to a factor of the inverse, beyond as many as it has.
    secants: int = 50

    def watch(self, second_derivatives: Floats) -> Floats:
        return second_derivatives[:: 1 + len(second_derivatives) // self.watched_rows]

    def drift(self, state: HessianState, now: Situation, second_derivatives: Floats) -> float:
        """How far the rows' second derivatives have moved, relative to their size."""
        if state.watched is None:
            return math.inf
        old, new = state.watched, self.watch(second_derivatives)
        drift = float(np.abs(new - old).sum() / max(min(new.sum(), old.sum()), np.finfo(float).tiny))
        # Without those of every row there is no telling, so assume that they move.
        is_known = np.shape(now.snapshot.curvatures) == (now.problem.n_samples,)  # type: ignore[arg-type]
        return drift if is_known else max(drift, 1.0)

    def is_stale(
        self, state: HessianState, now: Situation, drift: float, tolerated: float, n_rows: int
    ) -> bool:
        damping = now.safeguard.damping
        if not drift <= tolerated or n_rows > state.n_rows or damping > state.damping:
            return True
        # Damping too slight to count as drift may still be all the curvature that some direction has.
        return self.damping_fall * damping < state.damping and tolerated < 1

    def renew(self, state: HessianState, now: Situation, n_rows: int, distribution: RowLaw | None) -> None:
        problem, snapshot, damping, run = now.problem, now.snapshot, now.safeguard.damping, now.run
        # A row on a straight stretch of its loss would ask for an endless step.
        curvatures, slopes = snapshot.curvatures, snapshot.derivatives
        if curvatures is not None and slopes is not None and not curvatures.min() > 0:
            damping = max(damping, self.straight_damping * bool(slopes[curvatures == 0].any()))
        state.matrix = state.basis = state._metric = None  # before their successors are built, to save memory
        n, doubtful = problem.n_samples, may_be_singular(problem, float(now.second_derivatives().mean()))
        if n_rows < n:
            state.matrix = now.curvature.sampled_hessian(snapshot, n_rows, distribution, damping, run)
        # Only all the rows can tell a direction that is null from one that is weak.
        if (
            doubtful
            and isinstance(problem, LinearBase)
            and (state.matrix is None or is_singular(problem, state.matrix))
        ):
            state.matrix, n_rows = None, n
            state.basis = whitening_basis(problem, snapshot, damping, run)
        if not state.exists:
            state.matrix = now.curvature.full_hessian(snapshot, damping, run)
        state.age, state.n_rows, state.damping = 0, n_rows, now.safeguard.damping

    def correct(self, state: HessianState, now: Situation) -> None:
        """Make the Hessian agree with the change in the gradient over the last epoch, by the BFGS formula."""
        assert state.last_point is not None and state.last_gradient is not None
        if state.matrix is None:
            return self._correct_inverse(state, now, state.last_point, state.last_gradient)
        frame, snapshot = DiagonalMetric(centres=now.curvature.centres), now.snapshot
        move = frame.centred_move(snapshot.point - state.last_point)
        seen, expected = frame.centred_slope(snapshot.gradient - state.last_gradient), state.matrix @ move
        curvature, predicted = float(move @ seen), float(move @ expected)
        if self._is_informative(curvature, predicted, snapshot.value):
            factors = np.column_stack([seen / curvature, -expected / predicted])
            state.matrix, state._metric = state.matrix + factors @ np.array([seen, expected]), None

    def _correct_inverse(self, state: HessianState, now: Situation, point: Floats, gradient: Floats) -> None:
        """The same formula for T Tᵀ, which gains a column."""
        assert state.basis is not None and isinstance(now.problem, LinearBase)
        move = now.snapshot.point - point
        seen = now.snapshot.gradient - gradient + WhitenedMetric(now.problem, state.basis).ridge * move
        whitened, curvature = state.basis.T @ seen, float(move @ seen)
        informative = self._is_informative(curvature, float(whitened @ whitened), now.snapshot.value)
        if (
            informative
            and not now.curvature.is_quadratic
            and state.basis.shape[1] < 2 * len(move) + self.secants
        ):
            columns = [
                state.basis - np.outer(move, whitened / curvature),
                move[:, None] / math.sqrt(curvature),
            ]
            state.basis, state._metric = np.hstack(columns), None

    def _is_informative(self, curvature: float, predicted: float, value: float) -> bool:
        least, most = predicted / self.believable, predicted * self.believable
        return (
            self.noise * abs(value) < least < curvature < most
            and abs(curvature / predicted - 1) > self.agreement
        )

    def serve(self, state: HessianState, now: Situation) -> Metric:
        """The metric for an epoch that starts now."""
        state.last_point, state.last_gradient = now.snapshot.point, now.snapshot.gradient
        state.age += 1
        if state._metric is None and state.matrix is not None:
            state._metric = hessian_metric(now.problem, state.matrix, now.run)
        elif state._metric is None:
            assert state.basis is not None and isinstance(now.problem, LinearBase)
            state._metric = WhitenedMetric(now.problem, state.basis)
        return state._metric


HESSIAN = HessianPolicy()
