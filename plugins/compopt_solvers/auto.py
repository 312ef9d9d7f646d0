"""Chooses a solver from a problem's shape and costs."""

from compopt import Problem, Run, Snapshot, Solver, declared, hookimpl
from compopt.driver import Route, route
from compopt.solver import State
from compopt.splitting import Splitting

#: An engine that has not finished after this many epochs hands over to the most general one, before the
#: certificate would call it stalled.
PATIENCE = {"sdca": 4, "coordinate": 40, "primal-dual": 30}
#: At a kink it has this many times as long, since the general one must smooth the loss, and is far slower.
AT_A_KINK = 4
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
        patience = PATIENCE.get(state["name"], -1) * (
            AT_A_KINK if "nonsmooth" in declared(problem).traits else 1
        )
        if state["epochs"] == patience and (general := route(problem, among=())):
            reason = f"{state['name']} had not finished after {state['epochs']} epochs"
            if general.name != state["name"]:
                state.update(_begin(general._replace(reason=reason), problem, snapshot, run))
        if "_solver" not in state:
            resumed = route(problem, among=[state["name"]])
            assert resumed is not None
            state["_solver"] = resumed.solver
        state["epochs"] += 1
        return state["_solver"].epoch(problem, snapshot, state["own"], run)


def _begin(chosen: Route | None, problem: Problem, snapshot: Snapshot, run: Run) -> State:
    assert chosen is not None
    run.options.update(solver=chosen.name, route=chosen.reason)
    own = chosen.solver.start(problem, snapshot, run)
    return {"name": chosen.name, "epochs": 0, "own": own, "_solver": chosen.solver}


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"auto": Auto}
