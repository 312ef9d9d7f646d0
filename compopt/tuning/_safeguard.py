"""Undoes an epoch that raised the objective, and makes the next one more careful.

"trust" is the factor on the step size. "damping" is the share of the loss's worst curvature that is added to
each row's present one, for when that has proved a poor guide.
"""

from compopt.problem import Problem, Snapshot
from compopt.solver import State


def start() -> State:
    return {"trust": 1.0, "damping": 0.0, "rejections": 0, "failures": 0}


def accept(problem: Problem, before: Snapshot, after: Snapshot, state: State) -> bool:
    change = after.objective - before.objective
    if change < -1e-12 * abs(before.objective):
        state["trust"] = min(1.0, 1.2 * state["trust"])
        state["damping"] = state["damping"] / 3 if state["damping"] > 1e-9 else 0.0
    # Close to the optimum, the gradient goes on shrinking after the objective has stopped showing it.
    elif not change <= 10 * problem._resolution(before):
        return False
    state["failures"] = 0
    return True


def back_off(state: State) -> None:
    state["trust"] = max(0.5 * state["trust"], 1e-9)
    if state["failures"] or state["damping"]:
        state["damping"] = min(max(10 * state["damping"], 1e-4), 1e30)
    state["failures"] += 1
    state["rejections"] += 1


def recover(state: State) -> None:
    """Trust a Newton step again quickly: one that was too long once is seldom so again."""
    if not state["failures"]:
        state["trust"] = min(1.0, 1.7 * state["trust"])
