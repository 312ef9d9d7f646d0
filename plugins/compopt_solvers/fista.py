"""FISTA, of Beck and Teboulle."""

import dataclasses
import math

from compopt import LinearProblem, Problem, Run, Snapshot, declared, hookimpl
from compopt.solver import State
from compopt_solvers import _backtracking
from compopt_solvers.prox_gradient import ProxGradient


class FISTA(ProxGradient):
    """Proximal gradient steps from an extrapolated point, once per epoch::

        t' <- (1 + sqrt(1 + 4t²)) / 2
        y <- x + (t - 1)/t' (x - x_before)
        x <- prox(y - h ∇f(y))

    An epoch makes two passes: one at y for the step, and one at x for the objective and the gap.
    With step_size="auto", the momentum restarts whenever it points uphill, and least squares needs no pass
    at y, since its gradient is affine.
    """

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        return {**super().start(problem, snapshot, run), "t": 0.0, "before": snapshot.point}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if self.step_size != "auto":
            return self._printed_step(problem, _extrapolate(problem, snapshot, state, run, 1.0), run)
        if self.preconditioning and _backtracking.precondition(problem, snapshot, state, run):
            state["t"] = 0.0
        # A longer step must come with less momentum (Scheinberg, Goldfarb and Bai).
        shrinkage = state["taken"] / state["step"] if state["t"] else 1.0
        origin = _extrapolate(problem, snapshot, state, run, shrinkage)
        if isinstance(problem, LinearProblem) and declared(problem).is_least_squares:
            state["slope_before"] = snapshot.gradient
        candidate = (
            _backtracking.descend(problem, origin, state, run) if math.isfinite(origin.value) else None
        )
        if candidate is None or (
            origin is not snapshot
            and candidate.objective > snapshot.objective + 10 * declared(problem).rounding(snapshot)
        ):
            state["t"] = 0.0
            return snapshot
        # O'Donoghue and Candès's test, (y - x')·(x' - x) > 0, needs no objective and so outlasts rounding.
        metric, back = _backtracking.metric_of(problem, state, run), origin.point - candidate.point
        onward = candidate.point - snapshot.point
        if metric.squared_norm(problem.shape, back + onward) > metric.squared_norm(
            problem.shape, back - onward
        ):
            state["t"] = 0.0
        return candidate


def _extrapolate(problem: Problem, snapshot: Snapshot, state: State, run: Run, shrinkage: float) -> Snapshot:
    """The snapshot at y. A t of 0 stands for a fresh start."""
    t, before = state["t"], state["before"]
    state.update(t=(1 + math.sqrt(1 + 4 * shrinkage * t * t)) / 2, before=snapshot.point)
    if t <= 1:
        return snapshot
    reach = (t - 1) / state["t"]
    point = snapshot.point + (move := reach * (snapshot.point - before))
    if "slope_before" not in state:
        return problem.snapshot(point, run)
    change = reach * (snapshot.gradient - state["slope_before"])
    value = snapshot.value + float((snapshot.gradient + change / 2) @ move)
    # R may be infinite at y, where only f is used.
    return dataclasses.replace(snapshot, point=point, value=value, gradient=snapshot.gradient + change)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"fista": FISTA}
