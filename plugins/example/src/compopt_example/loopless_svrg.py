"""Loopless SVRG, of Kovalev, Horváth and Richtárik."""

from dataclasses import dataclass

from compopt import Plan, Problem, Run, Snapshot, Solver, State, hookimpl
from compopt.errors import check_count, check_number


@dataclass(kw_only=True)
class LooplessSVRG(Solver):
    """SVRG in which, at each step, a coin that comes up with probability b/n moves the reference point w:

    y' <- prox(y - h (∇f(w) + mean over a batch of ∇f_i(y) - ∇f_i(w)))
    w <- y if the coin comes up

    An epoch lasts until it does, and reports the new w. step_size is h, by default the 1/(6L) of the paper.
    """

    step_size: float | None = None
    batch_size: int = 1

    needs = frozenset({"inner_steps", "batches"})

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        if self.step_size is not None:
            check_number("step_size", self.step_size, positive=True)

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        if self.batch_size > problem.n_samples:
            raise ValueError(f"batch_size must be at most n = {problem.n_samples}, not {self.batch_size}")
        step_size = self.step_size
        if step_size is None:
            constants = problem.row_smoothness()
            if constants is None:
                raise ValueError("this problem has no Lipschitz constant, so loopless-svrg needs a step_size")
            step_size = 1 / (6 * float(constants.max()) or 1.0)
        run.options.update(step_size=step_size, batch_size=self.batch_size)
        return {"step_size": step_size, "y": problem.project(snapshot.point)}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        plan = Plan(state["step_size"], self.batch_size)
        # One draw stands for all the tosses, so that the steps between them can run in the kernels.
        misses = int(run.rng.geometric(self.batch_size / problem.n_samples)) - 1
        w = problem.inner_steps(snapshot, plan, misses, run, start=state["y"]) if misses else state["y"]
        state["y"] = problem.inner_steps(snapshot, plan, 1, run, start=w)
        return problem.snapshot(w, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"loopless-svrg": LooplessSVRG}
