"""The k × k Hessian W_i of each row's loss, and the sums over the rows that are made of them.

They are kept in a form of n × k numbers at most.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from compopt._kernels.gram import gram
from compopt._members import declared, overrides
from compopt.loss import Huber, Loss, Multinomial
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._design import Design
from compopt.problem._linear_base import LinearBase
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The most numbers in a block of margins: 8 MB.
BLOCK = 1 << 20


@dataclass(frozen=True)
class RowHessians:
    """W_i = scalars_i I, plus diag(p_i) - p_i p_iᵀ if there are probabilities. No sample weight is in it."""

    scalars: Floats
    probabilities: Floats | None = None

    def times(self, moves: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """W_i moves_i, for moves of shape rows × k × m."""
        result = self.scalars[rows, None, None] * moves
        if self.probabilities is not None:
            p = self.probabilities[rows]
            # Measured from the likeliest class, or a probability near 1 would cancel.
            moves = moves - np.take_along_axis(moves, p.argmax(axis=1)[:, None, None], axis=1)
            result += p[:, :, None] * (moves - np.einsum("ic,icm->im", p, moves)[:, None])
        return result

    def column(self, output: int, k: int) -> Floats:
        """That column of each W_i, as n × k."""
        unit = np.zeros((len(self.scalars), k, 1))
        unit[:, output] = 1
        return self.times(unit)[:, :, 0]


#: Makes them where the rows are. It may be sent to another machine.
Weighting: TypeAlias = Callable[[LinearProblem, Snapshot, Run], RowHessians]


def is_softmax(loss: Loss) -> bool:
    return isinstance(loss, Multinomial) and not overrides(loss, "value", "derivative")


def are_exact(problem: LinearBase) -> bool:
    """Whether `LossHessians` gives the true ones, and not just a bound on each."""
    return problem.n_outputs == 1 or is_softmax(problem.loss) or problem._is_quadratic


@dataclass(frozen=True)
class LossHessians:
    """Those of the loss at the snapshot, plus `damping` times its largest second derivative."""

    damping: float = 0.0

    def __call__(self, problem: LinearProblem, snapshot: Snapshot, run: Run) -> RowHessians:
        assert snapshot.curvatures is not None and snapshot.derivatives is not None
        scalars = snapshot.curvatures
        lift = self.damping and self.damping * (problem.loss.smoothness or float(scalars.mean()) or 1.0)
        if is_softmax(problem.loss):
            probabilities = class_probabilities(snapshot.derivatives, problem._y)
            return RowHessians(np.full(len(scalars), lift), probabilities)
        return RowHessians((scalars + lift) * majorant(problem, snapshot, None, run) if lift else scalars)


def class_probabilities(derivatives: Floats, targets: Floats) -> Floats:
    return derivatives + (targets[:, None] == np.arange(derivatives.shape[1]))


def majorant(problem: LinearProblem, snapshot: Snapshot, rows: Indices | None, run: Run) -> Floats | float:
    """The share of the largest second derivative at which a parabola lies above each row's loss."""
    if not isinstance(loss := problem.loss, Huber):
        return 1.0
    residuals = (
        declared(problem).margins(snapshot.point, run, rows)[:, 0] - problem._y[... if rows is None else rows]
    )
    return loss.delta / np.maximum(np.abs(residuals), loss.delta)


def gram_matrix(design: Design, rows: Indices, k: int, column: Callable[[int], Floats], run: Run) -> Floats:
    """Σ_i W_i ⊗ a_i a_iᵀ over `rows`, centred under an intercept. `column(c)` is column c of each W_i."""
    size = design.storage.d + (design.means is not None)

    def positive_part(factors: Floats) -> Floats:
        used = factors > 0
        if not (count := np.count_nonzero(used)):
            return np.zeros((size, size))
        run.passes += count / design.storage.n
        chosen = (rows, np.ascontiguousarray(factors)) if count == len(rows) else (rows[used], factors[used])
        return gram(design.rows, *chosen, design.means, run.n_threads, run._check_time)

    if k == 1:
        return positive_part(column(0)[:, 0])
    blocks = np.empty((size, k, size, k))
    for a in range(k):
        factors = column(a)
        for b in range(a, k):
            blocks[:, a, :, b] = blocks[:, b, :, a] = positive_part(factors[:, b]) - positive_part(
                -factors[:, b]
            )
    return blocks.reshape(size * k, size * k)


def curve(design: Design, hessians: RowHessians, k: int, moves: Floats, run: Run) -> tuple[Floats, Floats]:
    """H V and Vᵀ H V, for the mean Hessian H and flat moves as the columns of V.

    The second comes from the moves' own margins, and so keeps its digits where they are small.
    """
    n, d, m = design.storage.n, design.storage.d, moves.shape[1]
    table = np.ascontiguousarray(moves).reshape(-1, k * m)
    product, square = np.zeros(table.shape), np.zeros((m, m))
    step = max(BLOCK // (k * m), 1)
    for first in range(0, n, step):
        run._check_time()
        block = slice(first, min(first + step, n))
        rows = None if step >= n else np.arange(block.start, block.stop, dtype=np.intp)
        margins = design.storage.multiply(table[:d], run.n_threads, rows) + table[d:].sum(axis=0)
        factors = hessians.times(margins.reshape(-1, k, m), block).reshape(margins.shape)
        if design.weights is not None:
            factors *= design.weights[block, None]
        product[:d] += design.storage.multiply_transposed(factors, run.n_threads, rows)
        product[d:] += factors.sum(axis=0)
        square += margins.reshape(-1, m).T @ factors.reshape(-1, m)
    run.passes += 2
    return product.reshape(moves.shape) / n, square / n
