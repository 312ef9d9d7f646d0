"""A penalty on features that have names."""

from typing import Any

import numpy as np

from compopt._members import declared, is_bundled
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._groups import SparseGroupLasso
from compopt.prox._per_feature import Names
from compopt.typing import Array


def for_columns(prox: Any, names: Names) -> Any:
    """The prox, with any names in it turned into positions among these."""
    return prox._for_columns(names) if isinstance(prox, ElasticNet | SparseGroupLasso) else prox


def unpenalised(prox: Any, d: int) -> Array:
    """Which features the prox, or None, is known to leave alone."""
    if prox is None:
        return np.ones(d, bool)
    if not (isinstance(prox, ElasticNet | SparseGroupLasso) and is_bundled(prox)):
        return np.zeros(d, bool)
    prox.check_shape((d,))
    if isinstance(prox, ElasticNet):
        l1, l2, lower, upper = prox._entries((d,), d)
        return (l1 + l2 == 0) & (lower == -np.inf) & (upper == np.inf)
    groups, free = declared(prox), np.ones(d, bool)
    (members, starts), weights = groups.flat_groups, 1 if groups.weights is None else groups.weights
    acts = prox.strength * weights + prox.l1 + groups.l2 + groups.nonnegative > 0
    free[members[np.broadcast_to(acts, len(starts) - 1).repeat(np.diff(starts))]] = False
    return free
