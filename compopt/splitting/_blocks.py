"""A linear problem on a list of operators, as a mean over those blocks."""

import numpy as np

from compopt._kernels.evaluation import evaluate
from compopt._members import declared
from compopt.matrix._implicit import Stacked
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._parts import design_of, term_of
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.typing import Floats, Indices


def sampled(problem: Problem) -> Problem | None:
    """Find the form of a problem from which batches can be drawn.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    Problem or None
        The problem itself if it has "batches". For a list of operators it is one with the same snapshots,
        whose rows are the blocks. Otherwise None.
    """
    if "batches" in problem.abilities:
        return problem
    matrix = design_of(problem).matrix if isinstance(problem, LinearProblem) else None
    return Blockwise(problem, matrix) if isinstance(matrix, Stacked) and matrix.blocks[1:] else None  # type: ignore[arg-type]


class Blockwise(Problem):
    def __init__(self, whole: LinearProblem, matrix: Stacked) -> None:
        super().__init__(len(matrix.blocks), whole.shape, whole.prox, whole.has_intercept)
        self.whole, self.matrix, self.traits = whole, matrix, declared(whole).traits

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        same = self.prox is self.whole.prox
        return (self.whole if same else Problem.with_prox(self.whole, self.prox)).snapshot(point, run)

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        term, matrix, table = term_of(self.whole), self.matrix, point.reshape(-1, self.n_outputs)
        total = np.zeros(table.shape)
        for position, number in enumerate(rows):
            block, span = matrix.blocks[number], slice(*matrix.starts[number : number + 2])
            margins = block.multiply(table[: matrix.d]) + table[matrix.d :].sum(axis=0)
            margins += 0 if term.offset is None else term.offset[span]
            weights = None if term.weights is None else term.weights[span]
            factors = evaluate(term.loss, margins, term.targets[span], weights)[1]
            if reference is not None and reference.derivatives is not None:
                factors -= reference.derivatives[span]
            if weights is not None:
                factors = np.where(weights[:, None] > 0, factors, 0) * weights[:, None]
            factors *= 1.0 if importance is None else importance[position]
            total[: matrix.d] += block.multiply_transposed(factors)
            total[matrix.d :] += factors.sum(axis=0)
            run.passes += block.n / matrix.n
        return total.ravel() * (self.n_samples / (matrix.n * len(rows)))


class OverBlocks(Solver):
    """Lets a solver that samples rows sample the blocks."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        return self.solver.start(sampled(problem) or problem, snapshot, run)

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if "_blocks" not in state:
            state["_blocks"] = sampled(problem)
        return self.solver.epoch(state["_blocks"], snapshot, state, run)
