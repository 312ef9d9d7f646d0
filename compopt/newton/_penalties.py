"""The forms that a penalty may declare, each with its sweeps and with what ends their slow tail."""

import abc
from typing import Any

import numpy as np

from compopt._members import declared, is_bundled
from compopt.newton._blocks import BlockSweeps
from compopt.newton._clusters import ClusterSweeps
from compopt.newton._entries import EntrySweeps
from compopt.newton._faces import BlockFace, ClusterFace, FaceSolver
from compopt.newton._hessians import Hessian
from compopt.newton._radii import Radii
from compopt.newton._scalars import ScalarSweeps
from compopt.newton._support import Support
from compopt.newton._sweeps import Sweeps
from compopt.prox import Prox, Slope
from compopt.prox._form import BlockForm
from compopt.prox._probing import SHORT_STEP
from compopt.prox._scores import one_sided_scores
from compopt.typing import Floats, Indices

#: Where scores come from a proximal step, it is under this share of the penalty, as `entry_scores` are read.
NEAR = 0.9


class Penalty(abc.ABC):
    #: Proportional to the strength along a path.
    level: float
    #: Whether entries have a kink or a bound at zero.
    holds_signs = True
    #: Each feature's block, if blocks hold more than one. Those of a block join the set together.
    labels: Indices | None = None

    def __init__(self, prox: Prox, shape: tuple[int, ...]) -> None:
        self.prox, self.shape = prox, shape

    def scores(self, gradient: Floats) -> Floats:
        """`Prox.entry_scores`, or without them what a step from zero shows."""
        if (scores := self.prox.entry_scores(gradient)) is not None:
            return scores
        moves = self.prox.prox(-SHORT_STEP / NEAR * gradient, SHORT_STEP)
        return one_sided_scores(np.abs(moves).reshape(len(moves), -1).max(axis=1))

    @abc.abstractmethod
    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        """Those of a flat point in these features, under `factor` times R."""

    def shortfall(self, features: Indices, factor: float, start: Floats, end: Floats) -> float:
        """The error, as sweeps estimate it, that those made at `start` do not see at `end`."""
        return 0.0

    def exact_solver(self, sweeps: Any, hessian: Hessian) -> FaceSolver | Support | None:
        """What ends a slow tail of the sweeps."""
        return None

    def radii(self, sweeps: Any) -> Radii | None:
        """What closes the gap before the sweeps have, if there is such a thing."""
        return None


class Entries(Penalty):
    def __init__(self, prox: Prox, shape: tuple[int, ...], form: Floats) -> None:
        super().__init__(prox, shape)
        self.form, self.level = form, float(form[0].max() or form[1].max())
        self.holds_signs = bool(form[0].any() or not form[2:].all())

    def scores(self, gradient: Floats) -> Floats:
        return super().scores(gradient) if self.holds_signs else np.full(len(gradient), np.inf)

    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        return EntrySweeps(point, self.form, features, factor)

    def exact_solver(self, sweeps: EntrySweeps, hessian: Hessian) -> Support:
        if "support" not in hessian.cache:
            hessian.cache["support"] = Support()
        return hessian.cache["support"]


class Concave(Entries):
    """The sweeps see the weighted lasso that touches R from above (Zou and Li, 2008)."""

    def __init__(self, prox: Prox, shape: tuple[int, ...], at_zero: Floats) -> None:
        super().__init__(prox, shape, _lasso(at_zero.ravel()))

    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        return EntrySweeps(point, _lasso(self._tangent(features, point)), None, factor)

    def shortfall(self, features: Indices, factor: float, start: Floats, end: Floats) -> float:
        relief = self._tangent(features, start) - self._tangent(features, end)
        return factor * float(np.abs(relief).max() * np.abs(end).sum())

    def _tangent(self, features: Indices, point: Floats) -> Floats:
        if is_bundled(self.prox):  # it treats all the entries alike
            return np.ravel(self.prox.tangent(point))  # type: ignore[arg-type]
        x = np.zeros(self.shape)
        x[features] = point.reshape(-1, *self.shape[1:])
        return np.asarray(declared(self.prox).tangent(x), np.float64)[features].ravel()


def _lasso(l1: Floats) -> Floats:
    form = np.empty((4, len(l1)))
    form[0], form[1], form[2], form[3] = l1, 0, -np.inf, np.inf
    return form


class Groups(Penalty):
    labels: Indices

    def __init__(self, prox: Prox, shape: tuple[int, ...], form: BlockForm) -> None:
        super().__init__(prox, shape)
        self.labels, self.terms = form
        strength, l1, self.l2, lower = self.terms.max(0, where=self.terms < np.inf, initial=-np.inf).tolist()
        self.level, self.holds_signs = strength or l1 or self.l2, bool(l1 or lower == 0)

    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        labels = self.labels[features]
        firsts = np.flatnonzero(np.diff(labels, prepend=-1))
        starts = np.append(firsts, len(features)) * (len(point) // len(features))
        terms = self.terms[np.minimum(labels[firsts], len(self.terms) - 1)]
        return BlockSweeps(point, starts, factor * terms)

    def exact_solver(self, sweeps: BlockSweeps, hessian: Hessian) -> FaceSolver:
        return BlockFace(np.asarray(sweeps.starts), np.asarray(sweeps.terms))

    def radii(self, sweeps: BlockSweeps) -> Radii | None:
        strengths = np.asarray(sweeps.terms)[:, 0]
        is_plain = not (self.holds_signs or self.l2) and strengths.all() and strengths.max() < np.inf
        return Radii(np.asarray(sweeps.starts), strengths) if is_plain else None


class Clusters(Penalty):
    def __init__(self, prox: Prox, shape: tuple[int, ...], strengths: Floats) -> None:
        super().__init__(prox, shape)
        self.strengths, self.level = strengths, float(strengths[0])

    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        # The features outside the set are zero, and so rank last.
        return ClusterSweeps(point, Slope(factor * self.strengths[: len(point)]))

    def exact_solver(self, sweeps: ClusterSweeps, hessian: Hessian) -> FaceSolver:
        return ClusterFace(sweeps.prox.strengths)


class Scalars(Penalty):
    def __init__(self, prox: Prox, shape: tuple[int, ...]) -> None:
        super().__init__(prox, shape)
        self.level = level if np.isfinite(level := float(prox(np.full(shape, SHORT_STEP)))) else 0.0

    def sweeps(self, features: Indices, factor: float, point: Floats) -> Sweeps:
        return ScalarSweeps(point, self.prox, self.prox.scalar_step, self.shape, features, factor)


def penalty_of(prox: Prox, shape: tuple[int, ...]) -> Penalty | None:
    """From the first form that the prox declares, if it has any."""
    own = declared(prox)
    if (form := own.separable_form(shape)) is not None:
        return Entries(prox, shape, np.array(form, np.float64))
    if (blocks := prox._block_form(shape)) is not None:
        return Groups(prox, shape, blocks)
    if (strengths := prox._sorted_form()) is not None:
        return Clusters(prox, shape, strengths)
    if not own.convex:
        weights = own.tangent(np.zeros(shape))
        if weights is not None and np.shape(weights) != shape:
            raise ValueError(f"a prox's tangent must have the shape of x, {shape}, not {np.shape(weights)}")
        return None if weights is None else Concave(prox, shape, np.asarray(weights, np.float64))
    return None if own.scalar_step(0.0, 1.0, 0) is None else Scalars(prox, shape)
