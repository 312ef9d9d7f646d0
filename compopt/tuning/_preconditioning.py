"""Steps in the norm of a sampled Hessian, for problems with few features."""

import math

import numpy as np

from compopt._kernels.sampling import Sampler
from compopt.problem import Plan, Problem, Snapshot
from compopt.problem._full_metric import full_metric
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _sampling, _scaling
from compopt.tuning._options import Levers

P = dict(rows=8, head=3.0, stale=0.3, steps=4, share=0.4, most=300, spend=1.0)


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan | None:
    geometry, n, size = problem._geometry, problem.n_samples, problem.size
    pass_cost = geometry.pass_cost()
    sample = P["rows"] * size * 2 ** min(state["rejections"], 30)
    if not options.preconditioning or geometry.hessian_cost(0) == math.inf:
        return None
    per_row = (geometry.hessian_cost(n) - geometry.hessian_cost(0)) / n
    sample = int(min(n, max(sample, (0.25 * pass_cost + 2e5) / per_row)))
    cost = geometry.hessian_cost(sample)
    spent = state["spent"] = (
        state.get("spent", P["head"] * pass_cost + 1e6) + P["spend"] * 1.5 * pass_cost + 3e5
    )
    if "hessian" not in state and cost > spent:
        return None
    run.options["preconditioning"] = True

    _, norms = _scaling.metric_and_norms(problem, snapshot, state, run, allowed=True, insist=True)
    bends = np.broadcast_to(geometry.row_bends(snapshot, state["damping"]), n)
    watched = bends[:: 1 + n // 2000]
    drift = _drift(state["watched"], watched) if "hessian" in state else math.inf
    cheap = cost <= 0.5 * pass_cost + 5e5
    fresh = (
        "hessian" not in state
        or sample > state["sample"]
        or (drift > 1e-3 and cheap)
        or (drift > P["stale"] and cost <= spent)
    )
    exact = sample == n and (fresh or drift == 0)
    law = (
        None if exact and options.batch_size is None else _sampling.choose(norms * bends, options.sampling)[0]
    )
    if fresh:
        rows, importance = (
            (np.arange(n), None) if sample == n else Sampler(n, sample, run.new_seed(), law).draw(1)
        )
        state["hessian"] = geometry.hessian(snapshot, rows, importance, state["damping"], run)
        state.update(watched=watched.copy(), sample=sample, spent=max(spent - cost, 0))
        state.pop("_metric", None)
    if "_metric" not in state:
        state["_metric"] = full_metric(state["hessian"], geometry.centres, problem.prox, problem.shape)
    if exact and options.batch_size is None:
        return Plan(state["trust"], n, options.inner_steps or 1, None, state["_metric"])

    rows = min(P["share"] * n, P["most"] * size * P["steps"])
    batch_size = options.batch_size or int(min(n, max(rows / P["steps"], 4 * size)))
    step_size = 1 / (1 + 2 * size / batch_size + (size / sample if sample < n else 0))
    inner_steps = options.inner_steps or math.ceil(P["steps"] / step_size)
    return Plan(
        state["trust"] * step_size, batch_size, inner_steps, law if batch_size < n else None, state["_metric"]
    )


def _drift(old, new) -> float:
    return float(np.abs(new - old).sum() / new.sum())
