"""A penalty on features that have names."""

from typing import Any

import numpy as np

from compopt._members import is_bundled
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._groups import SparseGroupLasso
from compopt.prox._per_feature import Names
from compopt.prox._probing import limit_box
from compopt.typing import Array


def for_columns(prox: Any, names: Names) -> Any:
    """The prox, with any names in it turned into positions among these."""
    return prox._for_columns(names) if isinstance(prox, ElasticNet) else prox


def unpenalised(prox: Any, d: int) -> Array:
    """Which features the prox, or None, is known to leave alone."""
    if prox is None:
        return np.ones(d, bool)
    if not (isinstance(prox, ElasticNet | SparseGroupLasso) and is_bundled(prox)):
        return np.zeros(d, bool)
    prox.check_shape((d,))
    box = limit_box(prox, (d,))
    return np.zeros(d, bool) if box is None else (box[0] == -np.inf) & (box[1] == np.inf)
