"""SAGA, of Defazio, Bach and Lacoste-Julien."""

import dataclasses

import numpy as np

from compopt import Plan, Problem, Run, Snapshot, hookimpl
from compopt.solver import State
from compopt.tuning import VarianceReduced
from compopt.typing import Floats


class SAGA(VarianceReduced):
    """Each step refreshes its rows in a table of derivatives, and the table's mean gradient with them."""

    needs = VarianceReduced.needs | {"derivatives"}
    step_names = ("auto",)  # Theorem 2 is not about SAGA

    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        # As printed, the table is filled once. A tuned run takes each snapshot's, which is free and newer.
        kept = {} if self.tuned else state
        if "table" not in kept:
            kept.update(table=np.array(snapshot.derivatives), mean=snapshot.gradient.copy())
        table = dataclasses.replace(snapshot, derivatives=kept["table"], gradient=kept["mean"])
        return problem.inner_steps(table, plan, plan.inner_steps, run, estimator="saga")


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"saga": SAGA}
