"""A matrix made of others."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from compopt._checks import check_features
from compopt.matrix._base import Matrix, check_table, side_by_side
from compopt.matrix._derived import Joined
from compopt.matrix._input import as_matrix
from compopt.matrix.lines import Lines
from compopt.typing import Floats, Indices


class Blocks(Matrix):
    """Matrices side by side, each in its own form, such as numbers beside a `Categorical`.

    Parameters
    ----------
    blocks : iterable
        Each is anything that `as_matrix` takes.
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self._blocks = parts = [as_matrix(block) for block in blocks]
        if len(heights := {block.n for block in parts}) != 1:
            raise ValueError(f"blocks must be one or more matrices of one height, not of {sorted(heights)}")
        self._edges = np.cumsum([0, *(block.d for block in parts)])
        sizes = int(self._edges[-1]), sum(block.nnz for block in parts)
        super().__init__(parts[0].n, *sizes, any(block.sparse for block in parts))
        if any(block._dtype == np.float32 for block in parts):
            self._dtype = np.dtype(np.float32)

    @functools.cached_property
    def rows(self) -> Lines | None:
        parts: list[Any] = [block.rows for block in self._blocks]
        return functools.reduce(Joined, parts) if self._has_rows else None

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        pairs = zip(
            self._blocks, np.split(check_table("table", table, self.d), self._edges[1:-1]), strict=True
        )
        return functools.reduce(np.add, (block.multiply(own, n_threads) for block, own in pairs))

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return np.vstack([block.multiply_transposed(factors, n_threads) for block in self._blocks])

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        parts = self._by_block(check_features(features, self.d))
        return side_by_side([block.columns(own, n_threads) for block, own in parts], self.sparse)

    def _select(self, features: Indices, n_threads: int) -> Matrix:
        parts = [block._select(own, n_threads) for block, own in self._by_block(features)]
        return Blocks(parts) if parts[1:] else parts[0]

    def _by_block(self, features: Indices) -> list[tuple[Matrix, Indices]]:
        """The blocks that have any of these, each with its own in its numbering."""
        pieces = np.split(features, features.searchsorted(self._edges[1:-1]))
        parts = zip(self._blocks, self._edges, pieces, strict=False)
        return [(block, own - edge) for block, edge, own in parts if len(own)]

    def take(self, rows: Indices) -> Matrix:
        return Blocks(block.take(rows) for block in self._blocks)

    @property
    def _has_rows(self) -> bool:
        return all(block._has_rows for block in self._blocks)

    def _moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        parts: Any = (block._moments(shares, with_means, n_threads) for block in self._blocks)
        norms, squares, means = zip(*parts, strict=True)
        return np.sum(norms, axis=0), np.concatenate(squares), np.concatenate(means) if with_means else None
