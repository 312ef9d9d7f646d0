"""One penalty at any strength."""

import numpy as np
from numpy.typing import ArrayLike

from compopt._members import declared, is_bundled
from compopt.problem import Problem
from compopt.prox import (
    L1,
    L2,
    MCP,
    SCAD,
    Box,
    Composed,
    ElasticNet,
    GroupLasso,
    NonNegative,
    NuclearNorm,
    Prox,
    Slope,
    SparseGroupLasso,
    TotalVariation,
)
from compopt.prox._scaled_bounds import as_stated
from compopt.prox._sum import CONSTRAINTS, ExactSum, Sum, add
from compopt.typing import Floats, Indices


def at_strength(problem: Problem, strength: float) -> Problem:
    return declared(problem).with_prox(with_strength(problem.prox, strength))


def with_strength(prox: Prox, strength: float) -> Prox:
    """The multiple of a penalty whose leading strength is `strength`.

    That is `l1` for an elastic net that has one, and the first of `Slope`'s strengths. A sum's is that of
    its first part that has one. A plugin's prox has no known strength, so it counts as 1.
    """
    prox = as_stated(prox)
    exact = type(prox)  # a plugin's subclass may be another function
    if exact in (Sum, ExactSum, Composed):
        return _scaled(prox, strength / _leading(*_strengths(prox)))
    if isinstance(prox, ElasticNet) and exact in (ElasticNet, L1, L2, Box, NonNegative):
        leading = _leading(prox.l1, prox.l2)
        l1, l2 = strength * (prox.l1 / leading), strength * (prox.l2 / leading)
        return ElasticNet(l1, l2, prox.weights, prox.lower, prox.upper)
    if isinstance(prox, CONSTRAINTS):
        raise ValueError(f"{prox!r} is a constraint, and has no strength to vary")
    if isinstance(prox, SparseGroupLasso) and exact in (SparseGroupLasso, GroupLasso):
        return _scaled(prox, strength / _leading(prox.strength, prox.l1, prox.l2))
    if isinstance(prox, MCP | SCAD) and exact in (MCP, SCAD):
        return type(prox)(strength, prox.gamma)
    if isinstance(prox, Slope) and exact is Slope:
        return Slope(strength * (prox.strengths / _leading(prox.strengths[0])))
    if exact in (NuclearNorm, TotalVariation):
        return exact(strength)
    return _scaled(prox, strength)


def leading_strength(prox: Prox) -> float:
    """That of a penalty as `with_strength` counts it."""
    if type(prox) is ElasticNet:
        return prox.l1 or prox.l2 or 1.0
    if type(prox) is Slope:
        return float(prox.strengths[0]) or 1.0
    is_known = type(prox) in (MCP, SCAD, NuclearNorm, TotalVariation)
    return (prox.strength or 1.0) if is_known else 1.0  # type: ignore[attr-defined]


def _strengths(prox: Prox) -> list[float]:
    """Those of a sum or a composition, the leading one first."""
    if isinstance(prox, Composed):
        return _strengths(prox.inner)
    if isinstance(prox, Sum | ExactSum):
        return [strength for part in prox.parts for strength in _strengths(part)]
    if isinstance(prox, ElasticNet):
        return [prox.l1, prox.l2]
    if isinstance(prox, SparseGroupLasso):
        return [prox.strength, prox.l1, prox.l2]
    return [] if isinstance(prox, CONSTRAINTS) else [leading_strength(prox)]


def _leading(*strengths: float) -> float:
    if not any(strengths):
        raise ValueError("there is no penalty to vary: give a prox such as L1(1.0) or L2(1.0)")
    return next(filter(None, strengths))


def _scaled(prox: Prox, factor: float) -> Prox:
    if isinstance(scaled := declared(prox).scaled(factor), Prox):
        return scaled
    if isinstance(prox, Sum | ExactSum):
        return add([_scaled(part, factor) for part in prox.parts])
    if isinstance(prox, Composed) and prox._is_as_stated:
        return prox._around(_scaled(prox.inner, factor))
    if isinstance(prox, CONSTRAINTS) and is_bundled(prox):
        return prox
    return Multiple(prox, factor) if factor else ElasticNet()


class Multiple(Prox):
    """factor·R, for a positive factor."""

    def __init__(self, inner: Prox, factor: float) -> None:
        self.inner, self.factor = inner, factor
        self.scalable, self.strong_convexity = inner.scalable, factor * inner.strong_convexity
        self.convex = declared(inner).convex

    def __call__(self, x: ArrayLike) -> float:
        return self.factor * self.inner(x)

    def prox(self, z: ArrayLike, step: float | Floats) -> Floats:
        return self.inner.prox(z, self.factor * step)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self.inner.check_shape(shape)

    def conjugate(self, v: Floats) -> float:
        return self.factor * self.inner.conjugate(np.divide(v, self.factor))

    def dual_scale(self, v: Floats) -> float:
        scale = self.inner.dual_scale(np.divide(v, self.factor))
        return scale if scale == 1 else scale * (1 - 1e-15)  # `conjugate` will round differently

    def entry_scores(self, gradient: Floats) -> Floats | None:
        return self.inner.entry_scores(np.divide(gradient, self.factor))

    def scalar_step(self, z: float, step: float, feature: int) -> float | None:
        return declared(self.inner).scalar_step(z, self.factor * step, feature)

    def tangent(self, x: Floats) -> Floats | None:
        weights = declared(self.inner).tangent(x)
        return None if weights is None else self.factor * weights

    def restrict(self, features: Indices) -> Prox:
        return Multiple(self.inner.restrict(features), self.factor)

    def __repr__(self) -> str:
        return f"{self.factor!r} * {self.inner!r}"
