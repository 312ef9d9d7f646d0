"""Takes the inner steps in the norm of a sampled Hessian, where there are few features.

Then neither the scale of the columns nor their correlation matters, and an epoch is a few large batches.
A Hessian is bought once the epochs so far have cost as much as it will, so it never dominates a run.
"""

import math

import numpy as np

from compopt._kernels.sampling import RowLaw, Sampler
from compopt._typing import Floats
from compopt.problem import Plan, Problem, Snapshot
from compopt.problem._full_metric import full_metric, step_cost
from compopt.problem._metric import DiagonalMetric
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _sampling, _scaling
from compopt.tuning._options import Levers

P = dict(
    rows=8,
    head=3.0,
    head1=15,
    stale=0.3,
    near=0.1,
    steps=4,
    share=0.4,
    most=300,
    solo=40,
    cheap=0.5,
    exact=1.0,
    quadratic=8,
    bfgs=0.1,
)


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan | None:
    """A plan in the full metric, or None while that is too dear."""
    geometry, n, size = problem._geometry, problem.n_samples, problem.size
    if not options.preconditioning or geometry.hessian_cost(0) == math.inf:
        return None
    pass_cost, one_step = geometry.pass_cost(), step_cost(problem.prox, size)
    # Where steps cost more than rows, an epoch is one step, and the Hessian has to be better.
    single = options.batch_size is None and P["steps"] * one_step > pass_cost
    sample = _sample_size(problem, P["solo"] if single else P["rows"], state["rejections"])
    # The exact Hessian of a quadratic ends the run in one step.
    if (
        geometry.hessian_cost(n)
        <= (P["quadratic"] if geometry.is_quadratic else P["exact"]) * pass_cost + 1e6
    ):
        sample = n
    cost = geometry.hessian_cost(sample)
    # Without strong convexity a run is long, so it starts with more credit.
    advance = P["head"] if problem.prox.strong_convexity or state.get("rough") else P["head1"]
    state["credit"] = state.get("credit", advance * pass_cost + 3e6) + 1.5 * pass_cost + 5e5
    if (
        "hessian" not in state
        and cost + 3 * one_step > state["credit"] + geometry.is_quadratic * 5 * pass_cost
    ):
        return None
    run.options["preconditioning"] = True
    if state["failures"] == 0:  # a Newton step that was too long once is seldom so again
        state["trust"] = min(1.0, 1.7 * state["trust"])

    bends = np.broadcast_to(geometry.row_bends(snapshot, state["damping"]), n)
    watched = bends[:: 1 + n // 2000]
    drift = _drift(state["watched"], watched) if "hessian" in state else math.inf
    tolerated = 1e-3 if cost <= P["cheap"] * pass_cost + 5e5 else P["stale"] if cost <= state["credit"] else 3
    renew = not drift <= tolerated or sample > state["sample"] or state["damping"] > state["damped"]
    single |= options.batch_size is None and sample == n and (renew or drift < P["near"])

    law = None
    if not single or (renew and sample < n):
        _, norms = _scaling.metric_and_norms(
            problem, snapshot, state, run, allowed=options.scaling, insist=True
        )
        law, _ = _sampling.choose(norms * bends, state, allowed=options.sampling)
    if renew:
        _renew(problem, snapshot, sample, law, state, run)
        state.update(watched=watched.copy(), credit=max(state["credit"] - cost, 0))
    elif P["bfgs"] and (single or size**3 / 50 < P["bfgs"] * pass_cost):
        _correct(state, snapshot)
    state.update(last_point=snapshot.point, last_gradient=snapshot.gradient, centres_used=geometry.centres)
    if "_metric" not in state:
        state["_metric"] = full_metric(state["hessian"], geometry.centres, problem.prox, problem.shape)

    # The mean curvature of a row is `size` in this metric, and that of the average is 1.
    blur = size / sample if sample < n else 0.0
    if single:
        return Plan(state["trust"] / (1 + blur), n, options.inner_steps or 1, None, state["_metric"])
    batch_size = options.batch_size or min(
        n, int(max(min(P["share"] * n / P["steps"], P["most"] * size), 4 * size))
    )
    step_size = 1 / (1 + blur + (2 * size / batch_size if batch_size < n else 0))
    inner_steps = options.inner_steps or math.ceil(P["steps"] / step_size)
    return Plan(
        state["trust"] * step_size, batch_size, inner_steps, law if batch_size < n else None, state["_metric"]
    )


def _sample_size(problem: Problem, rows_per_unknown: float, rejections: int) -> int:
    """Enough rows for the unknowns, more after each rejected epoch, and at least those that are nearly free."""
    geometry, n = problem._geometry, problem.n_samples
    per_row = (geometry.hessian_cost(n) - geometry.hessian_cost(0)) / n
    free = (0.25 * geometry.pass_cost() + 3e5) / per_row
    wanted = max(rows_per_unknown * problem.size, free) * 2 ** min(rejections, 30)
    return n if 2 * wanted > n else int(wanted)


def _renew(
    problem: Problem, snapshot: Snapshot, sample: int, law: RowLaw | None, state: State, run: Run
) -> None:
    n = problem.n_samples
    rows, importance = (
        (np.arange(n), None) if sample == n else Sampler(n, sample, run.new_seed(), law).draw(1)
    )
    state["hessian"] = problem._geometry.hessian(snapshot, rows, importance, state["damping"], run)
    state.update(sample=sample, damped=state["damping"])
    state.pop("_metric", None)


def _correct(state: State, snapshot: Snapshot) -> None:
    """Make the Hessian agree with the change in the gradient over the last epoch, by the BFGS formula."""
    frame, hessian = DiagonalMetric(centres=state["centres_used"]), state["hessian"]
    move = frame.centred_move(snapshot.point - state["last_point"])
    seen, expected = frame.centred_slope(snapshot.gradient - state["last_gradient"]), hessian @ move
    curvature, predicted = float(move @ seen), float(move @ expected)
    if 0 < 0.1 * predicted < curvature < 10 * predicted and not abs(curvature / predicted - 1) < 1e-6:
        state["hessian"] = hessian + np.column_stack([seen / curvature, -expected / predicted]) @ [
            seen,
            expected,
        ]
        state.pop("_metric", None)


def _drift(old: Floats, new: Floats) -> float:
    """How far the rows' curvatures have moved, relative to their size."""
    return float(np.abs(new - old).sum() / max(min(new.sum(), old.sum()), 1e-300))
