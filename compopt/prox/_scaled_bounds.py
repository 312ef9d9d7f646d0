"""Bounds that stay in the caller's units while the penalty sees standardised coefficients."""

import numpy as np

from compopt.prox._elastic_net import ElasticNet
from compopt.prox.base import Prox
from compopt.typing import Floats


class ScaledBounds(ElasticNet):
    """`stated`, with its bounds on x times `scales`."""

    def __init__(self, stated: ElasticNet, scales: Floats) -> None:
        super().__init__(stated.l1, stated.l2, stated.weights, stated.lower / scales, stated.upper / scales)
        self.stated, self.scales = stated, scales

    def scaled(self, factor: float) -> Prox:
        stated = self.stated.scaled(factor)
        assert isinstance(stated, ElasticNet)
        return ScaledBounds(stated, self.scales)

    def __repr__(self) -> str:
        return repr(self.stated)


def as_stated(prox: Prox) -> Prox:
    """The prox that the caller gave."""
    return prox.stated if isinstance(prox, ScaledBounds) else prox


def has_bounds_with_units(prox: Prox) -> bool:
    """Whether it has a finite bound other than zero."""
    if not (isinstance(prox, ElasticNet) and prox._bounded):
        return False
    return bool((np.isfinite(bounds := prox._columns[1:]) & (bounds != 0)).any())
