"""Sums of penalties: those with an exact prox, and the rest."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt._members import declared, is_bundled
from compopt.prox._chain import Chain
from compopt.prox._composed import has_exact_prox
from compopt.prox._constraints import L1Ball, L2Ball, Simplex
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._groups import SparseGroupLasso
from compopt.prox._monotone import Monotone
from compopt.prox._nuclear import NuclearNorm
from compopt.prox._slope import Slope
from compopt.prox._total_variation import TotalVariation
from compopt.prox.base import ADD, Prox
from compopt.typing import Floats, Indices

#: Those that every multiple leaves as they are.
CONSTRAINTS = (L1Ball, L2Ball, Simplex, Monotone)
#: The shares by which a dual point is shrunk further, until its conjugate is finite.
SHRINKAGES = (0.0, *4.0 ** np.arange(-24, 0), 0.5, 0.9, 0.99)


class Sum(Prox):
    """What `+` gives where no exact prox is known."""

    _is_split = True

    def __init__(self, parts: Sequence[Prox]) -> None:
        self.parts = tuple(parts)
        self.strong_convexity = sum(part.strong_convexity for part in parts)

    def __call__(self, x: ArrayLike) -> float:
        return sum(part(x) for part in self.parts)

    def prox(self, z: ArrayLike, step: float | Floats) -> Floats:
        raise TypeError(f"{self!r} has no exact prox: solve a problem that has it as its penalty")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for part in self.parts:
            part.check_shape(shape)

    def conjugate(self, v: Floats) -> float:
        return np.inf if np.any(v) else sum(part.conjugate(v) for part in self.parts)

    def scaled(self, factor: float) -> Prox | None:
        return _scaled(self.parts, factor)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class ExactSum(Chain):
    """A norm, and a penalty whose prox may follow the norm's. `parts` has them as they were written."""

    def __init__(self, first: Prox, second: Prox, is_reversed: bool = False) -> None:
        super().__init__(first, second)
        self.parts = (second, first) if is_reversed else (first, second)
        self.strong_convexity = second.strong_convexity
        self.scalable = isinstance(second, SparseGroupLasso)

    def conjugate(self, v: Floats) -> float:
        # The norm's prox takes from v the part that the norm can bear, and that is the best division.
        return self.second.conjugate(self.first.prox(v, 1.0))

    def dual_scale(self, v: Floats) -> float:
        scale = self.second.dual_scale(self.first.prox(v, 1.0))
        scales = (scale * (1 - share) for share in SHRINKAGES)
        return next((scale for scale in scales if self.conjugate(scale * v) < np.inf), 1.0)

    def entry_scores(self, gradient: Floats) -> Floats | None:
        return self.second.entry_scores(self.first.prox(gradient, 1.0)) if self.scalable else None

    def restrict(self, features: Indices) -> Prox:
        return ExactSum(self.first.restrict(features), self.second.restrict(features))

    def scaled(self, factor: float) -> Prox | None:
        return _scaled(self.parts, factor)

    def __reduce__(self) -> tuple[Any, ...]:
        return ExactSum, (self.first, self.second, self.parts[0] is self.second)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def parts_of_sum(prox: Prox) -> tuple[Prox, ...]:
    return prox.parts if isinstance(prox, Sum | ExactSum) else (prox,)


def add(proxes: Sequence[Prox]) -> Prox:
    parts = [part for prox in proxes for part in parts_of_sum(prox)]
    for (i, one), (j, other) in itertools.combinations(enumerate(parts), 2):
        if (net := _merged(one, other)) is not None:
            return add([*parts[:i], net, *parts[i + 1 : j], *parts[j + 1 :]])
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if not declared(part).convex:
            raise ValueError(f"{part!r} is not convex, so it cannot be added to another penalty")
        if isinstance(part, ElasticNet) and any(map(_has_names, (part.weights, part.lower, part.upper))):
            raise ValueError("in this sum, weights and bounds go by position: give arrays, not Series")
    if len(parts) == 2:
        for first, second in (parts, parts[::-1]):
            if _may_follow(first, second):
                return ExactSum(first, second, second is parts[0])
    return Sum(parts)


ADD.append(add)


def _scaled(parts: Sequence[Prox], factor: float) -> Prox | None:
    scaled = [part if isinstance(part, CONSTRAINTS) else declared(part).scaled(factor) for part in parts]
    return None if None in scaled else add(scaled)  # type: ignore[arg-type]


def _has_names(vector: object) -> bool:
    return getattr(vector, "names", None) is not None


def _merged(one: Prox, other: Prox) -> ElasticNet | None:
    """Two elastic nets as one, if their weights allow it."""
    if not (isinstance(one, ElasticNet) and isinstance(other, ElasticNet)):
        return None
    if not (is_bundled(one) and is_bundled(other)):
        return None
    weights: list[Any] = [net.weights for net in (one, other) if net.l1 or net.l2] or [None]
    if weights[0] is not weights[-1] and (any(map(_has_names, weights)) or not np.array_equal(*weights)):
        return None
    bounds = []
    for tighter, pair in ((np.maximum, (one.lower, other.lower)), (np.minimum, (one.upper, other.upper))):
        finite: list[Any] = [bound for bound in pair if np.isfinite(bound).any()] or [pair[0]]
        if len(finite) == 2 and (any(map(_has_names, finite)) or len({*map(np.size, finite)} - {1}) > 1):
            return None
        bounds.append(finite[0] if len(finite) == 1 else tighter(*finite))
    return ElasticNet(one.l1 + other.l1, one.l2 + other.l2, weights[0], *bounds)


def _may_follow(first: Prox, second: Prox) -> bool:
    if not all(is_bundled(part) and has_exact_prox(part) for part in (first, second)):
        return False
    if isinstance(first, ElasticNet):
        return isinstance(second, SparseGroupLasso) and not (first.l2 or first._bounded)
    if not isinstance(second, ElasticNet):
        return False
    if isinstance(first, TotalVariation) and second._columns.shape[1] == 1:
        # Under a one-sided bound alone, a gap needs the multipliers of the differences.
        return bool(second.conjugate(np.array([-1e-300, 1e-300])) < np.inf)
    if isinstance(first, SparseGroupLasso):
        return bool(second._ridge) and not first.l2
    return isinstance(first, NuclearNorm | Slope) and bool(second._ridge)
