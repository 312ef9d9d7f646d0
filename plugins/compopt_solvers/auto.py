"""Chooses a solver from a problem's shape and costs, and changes course if it proves slow."""

import math

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, curvature, declared, hookimpl
from compopt.driver import Route, route
from compopt.solver import State
from compopt.splitting import Splitting
from compopt_solvers._pace import passes_ahead

#: An engine that has not finished after this many epochs hands over to the surest one, before the
#: certificate would call it stalled.
PATIENCE = {"sdca": 4, "coordinate": 40, "primal-dual": 30}
#: At a kink "sdca" has an epoch for each so many passes that a Hessian costs, up to the second number. So it
#: spends about half as much as an interior point would.
KINKED_PASSES, KINKED_EPOCHS = 10, 20
#: mS2GD gives another engine a turn if it has this many times as much work ahead as behind. That engine hands
#: back if it has more ahead than mS2GD had.
SLOW = 1.5
#: What `Result.options` always holds, whichever solver fills it in.
LEVERS = ("sampling", "scaling", "preconditioning", "momentum", "working_set")


class Auto(Solver):
    """Runs the solver that `compopt.driver.route` chooses. `Result.options` has its "solver" and "route"."""

    takes = frozenset({"nonsmooth", "nonconvex", "composite"})

    def objection(self, problem: Problem) -> str | None:
        # Only a hard problem can be beyond them all.
        if "composite" in (traits := declared(problem).traits):
            is_kinked = "nonsmooth" in traits
            return (
                "a penalty with no exact prox needs a smooth loss"
                if is_kinked
                else Splitting(problem).objection()
            )
        return "no bundled solver takes it" if traits and route(problem) is None else None

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(dict.fromkeys(LEVERS, False), tuned=True, newton_steps=0)
        run.options.update(step_size=1.0, batch_size=problem.n_samples, inner_steps=1)
        return _begin(route(problem, along_path="path" in run.carried), problem, snapshot, run)

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        for key, value in (("passes", run.passes), ("objectives", snapshot.objective)):
            state[key] = [*state.get(key, ()), float(value)]
        if (successor := _successor(problem, state, run)) and successor.name != state["name"]:
            state.update(_begin(successor, problem, snapshot, run))
            state.update(passes=[float(run.passes)], objectives=[float(snapshot.objective)])
        if "_solver" not in state:
            resumed = route(problem, among=[state["name"]])
            assert resumed is not None
            state["_solver"] = resumed.solver
        state["epochs"] += 1
        return state["_solver"].epoch(problem, snapshot, state["own"], run)


def _successor(problem: Problem, state: State, run: Run) -> Route | None:
    """The solver that is to take over, if any. A run leaves the general one at most once."""
    name, traits = state["name"], declared(problem).traits
    ahead = None if traits else passes_ahead(state["passes"], state["objectives"], run.tol)
    if state["epochs"] == _patience(problem, name):
        state["left"] = 0.0
        return _because(route(problem, among=()), f"{name} had not finished after {state['epochs']} epochs")
    if ahead is None or not isinstance(problem, LinearProblem):
        return None
    if name != "ms2gd" and ahead > state.get("left", ahead):
        return _because(route(problem, among=()), f"{name} was no quicker than ms2gd")
    if name != "ms2gd" or "left" in state or ahead < SLOW * (state["passes"][-1] - state["passes"][0]):
        return None
    state["left"] = ahead
    return _because(route(problem, among=[*_rivals(problem), name]), "ms2gd was gaining too little in a pass")


def _patience(problem: Problem, name: str) -> int | None:
    if name != "sdca" or "nonsmooth" not in declared(problem).traits:
        return PATIENCE.get(name)
    passes = curvature.hessian_cost(problem) / curvature.pass_cost(problem)
    return math.ceil(min(1 + passes / KINKED_PASSES, KINKED_EPOCHS))


def _rivals(problem: LinearProblem) -> list[str]:
    """Where a Hessian is out of reach, no lever of mS2GD does what these engines do."""
    if curvature.hessian_cost(problem) < math.inf or "columns" not in problem.abilities:
        return []
    selects = problem.prox.entry_scores(np.zeros(problem.shape)) is not None
    return ["sdca"] * declared(problem).is_sparse + ["coordinate"] * selects


def _because(chosen: Route | None, reason: str) -> Route | None:
    return chosen and chosen._replace(reason=reason)


def _begin(chosen: Route | None, problem: Problem, snapshot: Snapshot, run: Run) -> State:
    assert chosen is not None
    run.options.update(solver=chosen.name, route=chosen.reason)
    own = chosen.solver.start(problem, snapshot, run)
    return {"name": chosen.name, "epochs": 0, "own": own, "_solver": chosen.solver}


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"auto": Auto}
