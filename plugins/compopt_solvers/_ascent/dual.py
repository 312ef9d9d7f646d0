"""The dual problem of a linear model under a strongly convex elastic net, as the sweeps hold it."""

import numpy as np

from compopt import LinearProblem, Run, declared
from compopt.prox import SeparableForm
from compopt.solver import State
from compopt.typing import Floats, Indices
from compopt_solvers._ascent.steps import step_for
from compopt_solvers._ascent.sweeps import PADDING, DualSweeps, shuffle

#: The columns of the table, as in the struct `Row`. The first three are what a run has learnt.
DUAL, ANCHOR, CURVATURE, STIFFNESS, TARGET, OFFSET, SHARE = range(7)
#: The entries between two looks at the clock: some tens of milliseconds. A row counts as so many more,
#: or as the last number under a loss that is written in Python.
SLICE, ROW_COST, INTERPRETED_COST = 8e6, 40, 2e4
#: The intercept adds this share of the rows' mean stiffness and softness to the stiffness of each.
#: Fitted to text and one-hot data.
INTERCEPT_SHARE = 0.05


def minimiser(form: SeparableForm, sums: Floats) -> Floats:
    """That of R(x) - sums·x."""
    return np.clip((sums - np.clip(sums, -form.l1, form.l1)) / form.l2, form.lower, form.upper)


class Dual:
    """It works on a copy of a state, which `save` brings up to date."""

    def __init__(self, problem: LinearProblem, form: SeparableForm, state: State, run: Run) -> None:
        n, problem = problem.n_samples, declared(problem)
        lines = problem.matrix.rows
        assert lines is not None
        self.table = table = np.zeros((n, 8))
        table[:, :STIFFNESS], table[:, TARGET] = state["rows"], problem.targets
        table[:, SHARE] = 1 / n if problem.weights is None else problem.weights / n
        if problem.offset is not None:
            table[:, OFFSET] = problem.offset[:, 0]
        self.rows = (
            np.arange(n, dtype=np.intp) if problem.weights is None else np.flatnonzero(problem.weights)
        )

        self.x, self.features = state["x"].copy(), None
        if "sums" in state:
            self.features = np.column_stack([state["sums"], form.l1, 1 / form.l2, form.lower, form.upper])
        self.step = step = step_for(problem.loss)
        self.sweeps = DualSweeps(lines, table, step, self.x, 1 / form.l2[0], self.features)
        cost = lines.nnz / n + (INTERPRETED_COST if step.is_interpreted else ROW_COST)
        self.slice, self.order = max(1, int(SLICE / cost)), np.zeros(len(self.rows) + PADDING, np.intp)
        is_plain = self.features is None and lines.scales is None
        factors = None if is_plain else (1.0 if lines.scales is None else lines.scales**2) / form.l2
        self.order[: len(self.rows)] = self.rows
        for first in range(0, len(self.rows), self.slice):
            self.sweeps.measure(self.order, first, min(first + self.slice, len(self.rows)), factors)
        if is_plain:
            table[:, STIFFNESS] /= form.l2[0]
        run.passes += 1
        if problem.has_intercept:
            self.sweeps.mobility = INTERCEPT_SHARE * (table[:, STIFFNESS].sum() + n * state["softness"])
            table[:, STIFFNESS] += self.sweeps.mobility * table[:, SHARE]
        self.sweeps.intercept, self.sweeps.imbalance = state["intercept"], state["imbalance"]

    def sweep(self, rows: Indices, slack: float, run: Run, momentum: float) -> Indices:
        """Visit these rows in a random order, and return those with no more than this slack."""
        sweeps, kept = self.sweeps, 0
        sweeps.gap = sweeps.motion = sweeps.moved = sweeps.mass = sweeps.friction = 0.0
        # The method of multipliers: the intercept's ridge is centred on its last value, and so fades away.
        sweeps.intercept -= sweeps.mobility * sweeps.imbalance
        self.step.momentum, self.step.gain = momentum, 0.0
        self.order[: len(rows)] = rows
        shuffle(self.order[: len(rows)], run.new_seed())
        for first in range(0, len(rows), self.slice):
            if first and run.expired():
                break
            last = min(first + self.slice, len(rows))
            kept = sweeps.visit(self.order, first, last, kept, slack)
            run.passes += (last - first) / len(self.table)
        return self.order[:kept]

    def intercept_gap(self) -> float:
        """About what the gap gains from an imbalance, which the certificate removes by rescaling the rows."""
        sweeps = self.sweeps
        if not sweeps.mobility:
            return 0.0
        return sweeps.mobility * sweeps.imbalance**2 + abs(sweeps.imbalance) * sweeps.friction / (
            sweeps.mass or 1
        )

    def objective(self, problem: LinearProblem) -> float:
        """The dual objective, if the intercept's constraint is ignored; inf if the loss has no conjugate."""
        duals, shares = self.table[:, DUAL], self.table[:, SHARE]
        conjugates = problem.loss.conjugate(duals, self.table[:, TARGET])
        if conjugates is None:
            return np.inf
        penalty = problem.prox(self.x)
        pull = 2 * penalty if self.features is None else self.features[:, 0] @ self.x
        return float(shares @ (duals * self.table[:, OFFSET] - conjugates) + penalty - pull)

    def save(self, state: State) -> None:
        state.update(rows=self.table[:, :STIFFNESS].copy(), x=self.x.copy())
        state.update(intercept=self.sweeps.intercept, imbalance=self.sweeps.imbalance)
        if self.features is not None:
            state["sums"] = self.features[:, 0].copy()
