"""Any penalty as R(x) + Σ h_i(L_i x), where R and each h_i have an exact prox."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from compopt._members import is_bundled
from compopt.prox._composed import Composed, has_exact_prox, image_shape
from compopt.prox._constraints import Simplex
from compopt.prox._differences import differences
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._groups import SparseGroupLasso
from compopt.prox._monotone import Monotone
from compopt.prox._separable import L1, Box, NonNegative
from compopt.prox._sum import ExactSum, Sum
from compopt.prox._total_variation import TotalVariation
from compopt.prox.base import Prox


class Term(NamedTuple):
    """prox(L x), where L multiplies the flattened x, and `shape` is that in which the prox sees L x."""

    prox: Prox
    #: A CSR matrix or an operator. None is the identity.
    L: Any
    shape: tuple[int, ...]


def terms_of(prox: Prox, shape: tuple[int, ...]) -> list[Term]:
    """R first. Penalties on differences are taken apart, since their multipliers are what proves a gap."""
    if isinstance(prox, Composed | ExactSum) and has_exact_prox(prox) and not is_fused(prox):
        return [Term(prox, None, shape)]
    terms = list(_expanded(prox, shape))
    direct = [term for term in terms if term.L is None] or [Term(ElasticNet(), None, shape)]
    first = next((term for term in direct if isinstance(term.prox, ElasticNet)), direct[0])
    identity = scipy.sparse.eye_array(math.prod(shape), format="csr") if len(direct) > 1 else None
    others = [term for term in terms if term is not first]
    return [first, *(term._replace(L=identity) if term.L is None else term for term in others)]


def is_fused(prox: Prox) -> bool:
    return isinstance(prox, ExactSum) and isinstance(prox.first, TotalVariation)


def _expanded(prox: Prox, shape: tuple[int, ...]) -> Iterator[Term]:
    if isinstance(prox, Sum | ExactSum):
        for part in prox.parts:
            yield from _expanded(part, shape)
    elif isinstance(prox, Composed) and prox._is_as_stated:
        yield from _through(prox.inner, prox.L, shape)
    elif isinstance(prox, SparseGroupLasso) and not has_exact_prox(prox):
        yield from _overlapping(prox, shape)
    elif not is_bundled(prox):
        yield Term(prox, None, shape)
    elif isinstance(prox, TotalVariation) and shape[0] > 1:
        yield from _through(L1(prox.strength), differences(shape[0]), shape)
    elif isinstance(prox, Monotone) and shape[0] > 1:
        yield from _through(NonNegative(), differences(shape[0]) * (1 if prox.increasing else -1), shape)
    elif isinstance(prox, Simplex):
        yield Term(NonNegative(), None, shape)
        yield Term(Box(prox.total, prox.total), scipy.sparse.csr_array(np.ones((1, math.prod(shape)))), (1,))
    else:
        yield Term(prox, None, shape)


def _overlapping(prox: SparseGroupLasso, shape: tuple[int, ...]) -> Iterator[Term]:
    """Its L1 term, its ridge and its bound are separable, so only the norms need copies of the features."""
    members, starts = prox.flat_groups
    counts = np.bincount(members, minlength=shape[0])
    if prox.l1 or prox.l2 or prox.nonnegative:
        lower = np.where(prox.nonnegative & (counts > 0), 0, -np.inf)
        yield Term(ElasticNet(prox.l1, prox.l2, counts, lower), None, shape)
    copies = np.split(np.arange(len(members)), starts[1:-1])
    norms = SparseGroupLasso(0.0, prox.strength, copies, weights=prox.weights)
    yield from _through(norms, scipy.sparse.eye_array(shape[0], format="csr")[members], shape)


def _through(prox: Prox, L: Any, shape: tuple[int, ...]) -> Iterator[Term]:
    flat = _for_each_column(L, math.prod(shape) // L.shape[1])
    for term in _expanded(prox, image_shape(L, shape)):
        if term.L is None:
            yield term._replace(L=flat)
        elif scipy.sparse.issparse(term.L) and scipy.sparse.issparse(flat):
            yield term._replace(L=term.L @ flat)
        else:
            yield term._replace(L=aslinearoperator(term.L) @ aslinearoperator(flat))


def _for_each_column(L: Any, k: int) -> Any:
    if k == 1:
        return L
    if scipy.sparse.issparse(L):
        return scipy.sparse.kron(L, scipy.sparse.eye_array(k), format="csr")
    return LinearOperator(
        (L.shape[0] * k, L.shape[1] * k),
        lambda x: (L @ x.reshape(-1, k)).ravel(),
        lambda u: (L.T @ u.reshape(-1, k)).ravel(),
        dtype=np.float64,
    )
