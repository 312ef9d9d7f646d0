"""The step size, batch size and epoch length, from the curvature at the snapshot.

With L the curvature of a sampled row and L_f that of the average, h = 1 / (2 L/b + 0.65 L_f). The first term
keeps the noise down, and the second keeps the step stable. "coherence" is L_f/L.
"""

import math

import numpy as np

from compopt._geometry import geometry_of
from compopt._kernels.sampling import RowLaw, Sampler
from compopt.problem import Plan, Problem, Snapshot
from compopt.problem._metric import DiagonalMetric
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _sampling, _scaling
from compopt.tuning._options import Levers

#: Rows on which the curvature of the average is estimated.
PROBE_ROWS = 256
#: An epoch does at least this much work, in nanoseconds, to outweigh the Python around it.
LEAST_WORK = 3e5
#: After this many epochs, the columns are scaled and centred even if that makes the steps dearer.
SLOW_RUN = 50


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan:
    geometry = geometry_of(problem)
    state["epochs"] = state.get("epochs", 0) + 1
    slow = state["slow"] = state.get("slow", False) or state["epochs"] > SLOW_RUN
    metric, norms = _scaling.metric_and_norms(
        problem, snapshot, state, run, allowed=options.scaling, insist=slow
    )
    curvatures = norms * _sampling.remember(geometry.row_bends(snapshot, state["damping"]), state)
    law, L = _sampling.choose(curvatures, state, allowed=options.sampling)
    L = max(L, 1e-250)
    if state["epochs"] >= state["probe_at"]:
        _probe(problem, snapshot, metric, law, L, state, run)
        state["batch_size"] = options.batch_size or _batch_size(problem, metric, state["coherence"])
    b = state["batch_size"]
    step_size = state["trust"] * _step_size(b, state["coherence"]) / L
    # Half a pass, or nearly a whole one where R's strong convexity shows that half would achieve little.
    steps = 0.5 * problem.n_samples / b
    if 0 < steps * step_size * problem.prox.strong_convexity * np.min(metric.scales) < 0.5:
        steps *= 1.6
    steps = max(steps, LEAST_WORK / geometry.batch_cost(metric, b))
    return Plan(step_size, b, options.inner_steps or math.ceil(steps), law, metric)


def _step_size(batch_size: int, coherence: float) -> float:
    """h·L."""
    return 1 / (2 / batch_size + 0.65 * coherence)


def _probe(
    problem: Problem,
    snapshot: Snapshot,
    metric: DiagonalMetric,
    law: RowLaw | None,
    L: float,
    state: State,
    run: Run,
) -> None:
    """Measure the coherence. It changes slowly, so this is done at ever longer intervals."""
    n = problem.n_samples
    rows, importance = Sampler(n, min(n, PROBE_ROWS), run.new_seed(), law).draw(1)
    top = geometry_of(problem).top_curvature(snapshot, metric, rows, importance, run)
    # Damping is in L but not in the probe, and would make the rows look less alike than they are.
    if top > 0 and not (state["damping"] and "coherence" in state):
        state["coherence"] = min(max(top / L, 0.5 / len(rows)), 1.0)
    state.setdefault("coherence", 1.0)
    state["probe_at"] = 4 * state["epochs"]


def _batch_size(problem: Problem, metric: DiagonalMetric, coherence: float) -> int:
    """Up to about 1/coherence rows, a batch costs no extra passes. A larger one may pay for a dear step."""
    n, geometry = problem.n_samples, geometry_of(problem)
    sizes = {min(math.ceil(1.5 / coherence * 2**power), n) for power in range(14)}
    sizes = {size - size % 8 if 8 < size < n else size for size in sizes}  # whole vectors of derivatives
    return min(sorted(sizes), key=lambda b: geometry.batch_cost(metric, b) / _step_size(b, coherence))
