"""For each time, a sum over the rows whose intervals cover it.

To add a row as it enters and subtract it as it leaves would lose the others' digits once a large risk has
left. So nothing is subtracted. An interval is cut at the roundest binary number within it, and each half is
carried toward the cut, along a chain of running sums that all such halves share.
"""

import numpy as np
from scipy.sparse import csr_array

from compopt.typing import Floats, Indices
from compopt_survival._sweeps import carry, running_maxima


class Cover:
    """Row i covers the times in `range(first[i], stop[i])`. Its stratum's times start at `base[i]`."""

    def __init__(self, first: Indices, stop: Indices, base: Indices, count: int) -> None:
        rows = np.flatnonzero(first < stop)
        first, last, base = first[rows], stop[rows] - 1, base[rows]
        shift = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        cuts = np.where(first == base, base, last >> shift << shift)  # with no late entry, one chain will do
        is_cut = first < cuts
        # A chain has the number 2 cut + 1 if it runs up to its cut, and 2 cut if it runs down to it.
        chains = np.concatenate([2 * cuts, 2 * cuts[is_cut] + 1])
        distances = np.concatenate([last - cuts, (cuts - 1 - first)[is_cut]])
        lengths = np.zeros(2 * count, np.intp)
        np.maximum.at(lengths, chains, distances + 1)
        ends, owners = lengths.cumsum(), np.repeat(np.arange(2 * count), lengths)
        #: Each half's row, and the node of a chain that it joins.
        self.rows, self.nodes = np.concatenate([rows, rows[is_cut]]), ends[chains] - 1 - distances
        left = ends[owners] - 1 - np.arange(len(owners))
        #: The time that each node adds to, and whether its chain starts there.
        self.times = owners // 2 + np.where(owners % 2, -1 - left, left)
        self.heads = (left == lengths[owners] - 1).astype(np.uint8)
        self.joins = Pattern(self.nodes, self.rows, (len(owners), len(stop)))
        self.leaves = Pattern(self.times, np.arange(len(owners)), (count, len(owners)))


class Pattern:
    """The places of a sparse matrix's entries, sorted once."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.order = np.argsort(rows, kind="stable")
        self.indices, self.shape = columns[self.order], shape
        self.starts = np.append(0, np.bincount(rows, minlength=shape[0]).cumsum())

    def matrix(self, entries: Floats) -> csr_array:
        return csr_array((entries[self.order], self.indices, self.starts), self.shape)


class Risks:
    """The times × rows matrix of exp(log risk - top) where a row covers a time, and 0 elsewhere.

    A time's top is the greatest of its rows' log risks and its own in `least`, so nothing overflows.
    """

    def __init__(self, cover: Cover, logs: Floats, least: Floats) -> None:
        tops, self.tops = np.full(len(cover.times), -np.inf), least.copy()
        np.maximum.at(tops, cover.nodes, own := logs[cover.rows])
        running_maxima(tops, cover.heads)
        np.maximum.at(self.tops, cover.times, tops)
        self.factors = np.exp(np.where(cover.heads, -np.inf, np.roll(tops, 1) - tops))
        self.joins = cover.joins.matrix(np.exp(own - tops[cover.nodes]))
        self.leaves = cover.leaves.matrix(np.exp(tops - self.tops[cover.times]))

    def multiply(self, by_row: Floats) -> Floats:
        carry(nodes := self.joins @ by_row, self.factors, False)
        return self.leaves @ nodes

    def multiply_transposed(self, by_time: Floats) -> Floats:
        carry(nodes := self.leaves.T @ by_time, self.factors, True)
        return self.joins.T @ nodes
