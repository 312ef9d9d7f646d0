"""Takes the inner steps in the norm of a sampled Hessian, where there are few features.

Then neither the scale of the columns nor their correlation matters, and an epoch is a few large batches.
Each epoch earns "credit", its own cost, and Hessians are paid for out of that, so they never dominate a run.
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

#: The steps of an epoch, in units of full Newton steps, and the most rows that each reads, over n.
STEPS, BATCH_SHARE = 3, 0.1
#: Rows in a Hessian for each unknown: with inner steps to correct it, and without.
ROWS, ROWS_ALONE = 6, 40


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan | None:
    """A plan in the full metric, or None while that is too dear."""
    geometry, n = problem._geometry, problem.n_samples
    if not options.preconditioning or geometry.hessian_cost(0) == math.inf:
        return None
    # Where steps cost more than rows, an epoch is one step on all the rows, and the Hessian has to be better.
    one_step = step_cost(problem.prox, problem.size)
    single = options.batch_size is None and STEPS * one_step > geometry.pass_cost()
    sample = _sample_size(problem, ROWS_ALONE if single else ROWS, state["rejections"])
    steps = 1 if single else _inner_loop(options, problem, sample)[2]
    if not _afford(problem, snapshot, geometry.hessian_cost(sample) + 3 * steps * one_step, state):
        return None
    run.options["preconditioning"] = True
    state["preconditioned"] = state.get("preconditioned", 0) + 1
    if not state["failures"]:  # a Newton step that was too long once is seldom so again
        state["trust"] = min(1.0, 1.7 * state["trust"])

    bends = np.broadcast_to(geometry.row_bends(snapshot, state["damping"]), n)
    watched = bends[:: 1 + n // 2000]
    drift = _drift(state["watched"], watched) if "hessian" in state else math.inf
    if snapshot.curvatures is None:  # there is no telling, so assume that they move
        drift = max(drift, 1.0)
    tolerated = _tolerated_drift(problem, snapshot, sample, state)
    renew = not drift <= tolerated or sample > state["sample"] or state["damping"] > state["damped"]
    # Damping too slight to count as drift may still be all the curvature that some direction has.
    renew = renew or (20 * state["damping"] < state["damped"] and tolerated < 1)
    single |= options.batch_size is None and sample == n and (renew or drift < 0.1)
    law = None
    if not single or (renew and sample < n):
        _, norms = _scaling.metric_and_norms(
            problem, snapshot, state, run, allowed=options.scaling, insist=True
        )
        # Large batches forgive a law that is out of date.
        law, _ = _sampling.choose(norms * bends, state, allowed=options.sampling, slack=4)
    if renew:
        _renew(problem, snapshot, sample, law, state, run)
        state["watched"] = watched.copy()
    elif problem.size**3 / 50 < (1 if single else 0.1) * geometry.pass_cost() + 3e5:
        _correct(problem, snapshot, state)
    state.update(last_point=snapshot.point, last_gradient=snapshot.gradient)
    if "_metric" not in state:
        state["_metric"] = full_metric(state["hessian"], geometry.centres, problem.prox, problem.shape)

    step_size, batch_size, steps = _inner_loop(options, problem, sample, n if single else None)
    return Plan(
        state["trust"] * step_size, batch_size, steps, law if batch_size < n else None, state["_metric"]
    )


def _inner_loop(
    options: Levers, problem: Problem, sample: int, batch_size: int | None = None
) -> tuple[float, int, int]:
    """h, b and m. In this metric the curvature of the average is 1, and a row's is the Hessian's rank."""
    n = problem.n_samples
    rank = min(problem.size, n * math.prod(problem.shape[1:]))
    wanted = max(min(BATCH_SHARE * n, 300 * rank), 4 * rank)
    b = batch_size or options.batch_size or min(n, int(wanted))
    h = 1 / (1 + (rank / sample if sample < n else 0) + (2 * rank / b if b < n else 0))
    # Batches that are small beside a snapshot are worth more of.
    length = 1 if b <= rank else 2 * STEPS if b < BATCH_SHARE * n / 2 else STEPS
    return h, b, options.inner_steps or (1 if b == n else math.ceil(length / h))


def _sample_size(problem: Problem, rows_per_unknown: float, rejections: int) -> int:
    """Enough rows for the unknowns, more after each rejected epoch, and all of them if that is cheap."""
    geometry, n = problem._geometry, problem.n_samples
    # The exact Hessian of a quadratic ends the run in one step, and so is worth more.
    if geometry.hessian_cost(n) <= (8 if geometry.is_quadratic else 1) * geometry.pass_cost() + 2e6:
        return n
    per_row = (geometry.hessian_cost(n) - geometry.hessian_cost(0)) / n
    nearly_free = (0.25 * geometry.pass_cost() + 3e5) / per_row
    wanted = max(rows_per_unknown * problem.size, nearly_free) * 2 ** min(rejections, 30)
    return n if 2 * wanted > n else int(wanted)


def _afford(problem: Problem, snapshot: Snapshot, cost: float, state: State) -> bool:
    geometry = problem._geometry
    if "credit" not in state:
        # Without strong convexity, closing a gap takes twice the digits. On a last working set all of that
        # work lies ahead, and the curvature has settled. Otherwise a dear Hessian waits until it has.
        passes = 60 if state.get("last_round") and not problem.prox.strong_convexity else -1
        state["credit"] = (passes + 9 * geometry.is_quadratic) * geometry.pass_cost() + 3e6
    # Once the objective has stopped moving, a faster method has nothing left to gain.
    moving = abs(state.get("earned_at", math.inf) - snapshot.objective) > 1e-15 * abs(snapshot.objective)
    if moving or state["failures"] or "hessian" in state:
        state["credit"] += 2 * geometry.pass_cost() + 1e6
    state["earned_at"] = snapshot.objective
    return "hessian" in state or cost <= state["credit"]


def _tolerated_drift(problem: Problem, snapshot: Snapshot, sample: int, state: State) -> float:
    """The cheaper a Hessian is, the sooner it is renewed."""
    cost, pass_cost = problem._geometry.hessian_cost(sample), problem._geometry.pass_cost()
    # Rare features can change their curvature without the mean row showing it. Slow progress does.
    gain = state.get("last_objective", math.inf) - snapshot.objective
    slow = gain > 0.2 * state.get("last_gain", math.inf) and state.get("age", 0) > 1
    state.update(last_objective=snapshot.objective, last_gain=gain, age=state.get("age", 0) + 1)
    if cost <= (2e6 if sample == problem.n_samples else 5e5):
        return 1e-3
    return 3.0 if cost > state["credit"] else 1e-4 if slow else min(0.3 * (cost / pass_cost) ** 2, 0.4)


def _drift(old: Floats, new: Floats) -> float:
    """How far the rows' curvatures have moved, relative to their size."""
    return float(np.abs(new - old).sum() / max(min(new.sum(), old.sum()), 1e-300))


def _renew(
    problem: Problem, snapshot: Snapshot, sample: int, law: RowLaw | None, state: State, run: Run
) -> None:
    geometry, n = problem._geometry, problem.n_samples
    rows, importance = (
        (np.arange(n), None) if sample == n else Sampler(n, sample, run.new_seed(), law).draw(1)
    )
    damping = state["damping"]
    # A row on a straight stretch of its loss has a slope but no curvature, and would ask for an endless step.
    if snapshot.curvatures is not None and snapshot.derivatives is not None:
        damping = max(damping, 1e-5 * bool(snapshot.derivatives[snapshot.curvatures == 0].any()))
    state.pop("_metric", None)
    state["hessian"] = geometry.hessian(snapshot, rows, importance, damping, run)
    state.update(
        age=0,
        sample=sample,
        damped=state["damping"],
        credit=max(state["credit"] - geometry.hessian_cost(sample), 0),
    )


def _correct(problem: Problem, snapshot: Snapshot, state: State) -> None:
    """Make the Hessian agree with the change in the gradient over the last epoch, by the BFGS formula."""
    frame, hessian = DiagonalMetric(centres=problem._geometry.centres), state["hessian"]
    move = frame.centred_move(snapshot.point - state["last_point"])
    seen, expected = frame.centred_slope(snapshot.gradient - state["last_gradient"]), hessian @ move
    curvature, predicted = float(move @ seen), float(move @ expected)
    # A move at the level of rounding says nothing.
    if (
        1e-22 * abs(snapshot.value) < 0.1 * predicted < curvature < 10 * predicted
        and abs(curvature / predicted - 1) > 1e-6
    ):
        factors = np.column_stack([seen / curvature, -expected / predicted])
        state["hessian"] = hessian + factors @ np.array([seen, expected])
        state.pop("_metric", None)
