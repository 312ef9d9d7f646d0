"""The step size, batch size and epoch length, from the curvature at the snapshot."""

import math

from compopt._kernels.sampling import Sampler
from compopt.problem import Plan, Problem, Snapshot
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _sampling, _scaling
from compopt.tuning._options import Levers

P = dict(cv=2.5, cf=0.8, bf=1.5, length=0.5, slow=300)

#: Rows on which the curvature of the average is estimated.
PROBE_ROWS = 256


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan:
    geometry, n = problem._geometry, problem.n_samples
    epoch = state["epochs"] = state.get("epochs", 0) + 1
    metric, norms = _scaling.metric_and_norms(
        problem, snapshot, state, run, allowed=options.scaling, insist=epoch > P["slow"]
    )
    law, row_curvature = _sampling.choose(
        norms * geometry.row_bends(snapshot, state["damping"]), options.sampling
    )
    row_curvature = max(row_curvature, 1e-250)

    if epoch >= state["probe_at"]:
        rows, importance = Sampler(n, min(n, PROBE_ROWS), run.new_seed(), law).draw(1)
        top = geometry.top_curvature(snapshot, metric, rows, importance, run)
        state["coherence"] = (
            min(top / row_curvature, 1.0) if top > 0 and not state["damping"] else state.get("coherence", 1.0)
        )
        state["probe_at"] = 3 * epoch
    coherence = state["coherence"]  # the curvature of the average over that of a row

    batch_size = options.batch_size
    if batch_size is None:
        # Up to 1/coherence rows, a batch takes no more passes than single rows. Beyond that it must
        # be paid for by the step's own cost.
        overhead = geometry.step_cost(metric) / (geometry.pass_cost() / n)
        batch_size = max(1, min(round(max(P["bf"] / coherence, math.sqrt(overhead / coherence))), n))
        if batch_size >= 8:
            batch_size -= batch_size % 8
    step_size = state["trust"] / (row_curvature * (P["cv"] / batch_size + P["cf"] * coherence))
    # An epoch must also outweigh the Python around it.
    step_cost = geometry.step_cost(metric) + batch_size * geometry.pass_cost() / n
    inner_steps = max(P["length"] * n / batch_size, 3e5 / step_cost)
    return Plan(step_size, batch_size, options.inner_steps or math.ceil(inner_steps), law, metric)
