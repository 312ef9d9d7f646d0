"""The named special cases of the elastic net."""

from typing import TypeGuard

from compopt.errors import check_number
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._per_feature import PerFeature
from compopt.prox.base import Prox


def is_elastic_net(prox: Prox) -> TypeGuard[ElasticNet]:
    """Whether the formula holds: a subclass with its own `prox` may be another function."""
    return isinstance(prox, ElasticNet) and prox._is_as_stated


class L1(ElasticNet):
    """The lasso's penalty, strength Σ_j weights_j |x_j|.

    Parameters
    ----------
    strength : float
    weights : float, array_like or mapping, optional
        As for `ElasticNet`. A weight of 0 leaves its feature unpenalised, and one of inf holds it at zero.
    """

    def __init__(self, strength: float, weights: PerFeature | None = None) -> None:
        super().__init__(l1=check_number("strength", strength), weights=weights)

    @property
    def strength(self) -> float:
        return self.l1

    def __repr__(self) -> str:
        return f"L1({self.l1!r})" if self.weights is None else f"L1({self.l1!r}, weights={self.weights!r})"


class L2(ElasticNet):
    """The ridge penalty, strength/2 ‖x‖².

    Parameters
    ----------
    strength : float
    """

    def __init__(self, strength: float) -> None:
        super().__init__(l2=check_number("strength", strength))

    @property
    def strength(self) -> float:
        return self.l2

    def __repr__(self) -> str:
        return f"L2({self.l2!r})"


class Box(ElasticNet):
    """The constraint lower <= x <= upper.

    Parameters
    ----------
    lower, upper : float, array_like or mapping
        One for all features, or one for each, as for `ElasticNet`. They may be infinite.
    """

    def __init__(self, lower: PerFeature, upper: PerFeature) -> None:
        super().__init__(lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"Box({self.lower!r}, {self.upper!r})"


class NonNegative(ElasticNet):
    """The constraint x >= 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"
