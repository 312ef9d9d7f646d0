"""The k × k Hessian W_i of each row's loss, and the sums over the rows that are made of them.

They are kept in a form of n × k numbers at most.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from compopt._members import declared
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._design import Design
from compopt.problem._parts import term_of
from compopt.problem._term import MarginHessian, times
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The most numbers in a block of margins: 8 MB.
BLOCK = 1 << 20


#: Makes them where the rows are. It may be sent to another machine.
Weighting: TypeAlias = Callable[[LinearProblem, Snapshot, Run], MarginHessian]


@dataclass(frozen=True)
class LossHessians:
    """Those of the loss at the snapshot, plus `damping` times its largest second derivative."""

    damping: float = 0.0

    def __call__(self, problem: LinearProblem, snapshot: Snapshot, run: Run) -> MarginHessian:
        assert snapshot.curvatures is not None and snapshot.derivatives is not None
        scalars = snapshot.curvatures
        lift = self.damping and self.damping * (problem.loss.smoothness or float(scalars.mean()) or 1.0)
        if term_of(problem).is_softmax:
            return term_of(problem).softmax_hessian(snapshot.derivatives, term_of(problem).targets, lift)
        return MarginHessian((scalars + lift) * majorant(problem, snapshot, None, run) if lift else scalars)


def majorant(problem: LinearProblem, snapshot: Snapshot, rows: Indices | None, run: Run) -> Floats | float:
    """The share of the largest second derivative at which a parabola lies above each row's loss."""
    form = term_of(problem).form  # only Huber's loss is straight at both ends
    if form is None or form.is_signed or not 0 < form.softness * form.upper < np.inf:
        return 1.0
    delta = form.softness * form.upper
    residuals = (
        declared(problem).margins(snapshot.point, run, rows)[:, 0]
        - term_of(problem).targets[... if rows is None else rows]
    )
    return delta / np.maximum(np.abs(residuals), delta)


def gram_matrix(design: Design, rows: Indices, k: int, column: Callable[[int], Floats], run: Run) -> Floats:
    """Σ_i W_i ⊗ a_i a_iᵀ over `rows`, centred under an intercept. `column(c)` is column c of each W_i."""
    size = design.matrix.d + (design.means is not None)

    def positive_part(factors: Floats) -> Floats:
        used = factors > 0
        if not (count := np.count_nonzero(used)):
            return np.zeros((size, size))
        run.passes += count / design.matrix.n
        chosen = (rows, np.ascontiguousarray(factors)) if count == len(rows) else (rows[used], factors[used])
        return design.matrix._gram(*chosen, design.means, run.n_threads, run._check_time)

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


def curve(design: Design, hessians: MarginHessian, k: int, moves: Floats, run: Run) -> tuple[Floats, Floats]:
    """H V and Vᵀ H V, for the mean Hessian H and flat moves as the columns of V.

    The second comes from the moves' own margins, and so keeps its digits where they are small.
    """
    n, d, m = design.matrix.n, design.matrix.d, moves.shape[1]
    table = np.ascontiguousarray(moves).reshape(-1, k * m)
    product, square = np.zeros(table.shape), np.zeros((m, m))
    step = max(BLOCK // (k * m), 1)
    for first in range(0, n, step):
        run._check_time()
        block = slice(first, min(first + step, n))
        rows = None if step >= n else np.arange(block.start, block.stop, dtype=np.intp)
        margins = design.matrix._multiply_rows(table[:d], run.n_threads, rows) + table[d:].sum(axis=0)
        factors = times(hessians, margins.reshape(-1, k, m), block).reshape(margins.shape)
        if design.weights is not None:
            factors *= design.weights[block, None]
        product[:d] += design.matrix._sum_rows(factors, run.n_threads, rows)
        product[d:] += factors.sum(axis=0)
        square += margins.reshape(-1, m).T @ factors.reshape(-1, m)
    run.passes += 2
    return product.reshape(moves.shape) / n, square / n
