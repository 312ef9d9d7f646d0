"""Takes the inner steps in the norm of a sampled Hessian, where there are few features.

Then neither the scale of the columns nor their correlation matters, and an epoch is a few large batches.
Each epoch earns "credit", its own cost, and Hessians are paid for out of that, so they never dominate a run.
Costs are in nanoseconds, as in `Geometry`.
"""

import math

import numpy as np

from compopt._geometry import Geometry, geometry_of
from compopt._kernels.sampling import RowLaw, Sampler
from compopt.problem import Plan, Problem, Snapshot
from compopt.problem._full_metric import full_metric, step_cost
from compopt.problem._metric import DiagonalMetric
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _safeguard, _sampling, _scaling
from compopt.tuning._options import Levers
from compopt.typing import Floats

#: The steps of an epoch, in units of full Newton steps, and the most rows that each reads, over n.
STEPS, BATCH_SHARE = 3, 0.1
#: Rows in a Hessian for each unknown: with inner steps to correct it, and without.
ROWS, ROWS_ALONE = 6, 40
#: What the Python around an epoch costs. Work well below this is as good as free.
OVERHEAD = 1e6
#: The passes that an exact Hessian of a quadratic is worth, since it ends the run in one step.
QUADRATIC_PASSES = 8
#: The passes that lie ahead on a last working set without strong convexity, whose gap takes twice the digits.
LAST_ROUND_PASSES = 60
#: The rows whose curvature is watched for drift.
WATCHED_ROWS = 2000


def plan(options: Levers, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Plan | None:
    """A plan in the full metric, or None while that is too dear."""
    geometry, n = geometry_of(problem), problem.n_samples
    if not options.preconditioning or geometry.hessian_cost(0) == math.inf:
        return None
    gain = state.get("last_objective", math.inf) - snapshot.objective
    slow = gain > 0.2 * state.get("last_gain", math.inf)
    state.update(last_objective=snapshot.objective, last_gain=gain)

    # Where steps cost more than rows, an epoch is one step on all the rows, and the Hessian has to be better.
    one_step = step_cost(problem.prox, problem.size)
    single = options.batch_size is None and STEPS * one_step > geometry.pass_cost()
    sample = _sample_size(geometry, ROWS_ALONE if single else ROWS, state["rejections"])
    steps = 1 if single else _inner_loop(options, problem, sample)[2]
    cost = geometry.hessian_cost(sample)
    _earn(geometry, state, moving=abs(gain) > 1e-15 * abs(snapshot.objective))
    if "hessian" not in state and cost + 3 * steps * one_step > state["credit"]:
        return None
    _safeguard.recover(state)

    bends = geometry.row_bends(snapshot, state["damping"])
    watched = bends[:: 1 + n // WATCHED_ROWS]
    drift = _drift(state["watched"], watched) if "hessian" in state else math.inf
    if snapshot.curvatures is None:  # there is no telling, so assume that they move
        drift = max(drift, 1.0)
    renew = _is_stale(drift, _tolerated_drift(geometry, sample, state, slow=slow), sample, state)
    single |= options.batch_size is None and sample == n and (renew or drift < 0.1)
    law = None
    if not single or (renew and sample < n):
        _, norms = _scaling.metric_and_norms(
            problem, snapshot, state, run, allowed=options.scaling, insist=True
        )
        # Large batches forgive a law that is out of date.
        law, _ = _sampling.choose(norms * bends, state, allowed=options.sampling, slack=4)
    # A correction needs a new factor.
    state["corrected"] = problem.size**3 / 50 < (1 if single else 0.1) * geometry.pass_cost() + 0.3 * OVERHEAD
    if renew:
        _renew(geometry, snapshot, sample, law, state, run)
        state.update(watched=watched.copy(), credit=max(state["credit"] - cost, 0))
    elif state["corrected"]:
        _correct(geometry, snapshot, state)
    state.update(last_point=snapshot.point, last_gradient=snapshot.gradient, age=state["age"] + 1)
    if "_metric" not in state:
        state["_metric"] = full_metric(state["hessian"], geometry.centres, problem.prox, problem.shape)

    step_size, batch_size, steps = _inner_loop(options, problem, sample, n if single else None)
    return Plan(
        state["trust"] * step_size, batch_size, steps, law if batch_size < n else None, state["_metric"]
    )


def leaves_slow_directions(state: State) -> bool:
    """Whether there is work for momentum in this epoch's metric: the Hessian is old, or the run drags on."""
    return state["preconditioned"] > 15 or (state.get("age", 0) > 1 and not state["corrected"])


def is_cheap(geometry: Geometry) -> bool:
    """Whether the Hessian of all the rows is."""
    passes = QUADRATIC_PASSES if geometry.is_quadratic else 1
    return geometry.hessian_cost(geometry.problem.n_samples) <= passes * geometry.pass_cost() + 2 * OVERHEAD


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


def _sample_size(geometry: Geometry, rows_per_unknown: float, rejections: int) -> int:
    """Enough rows for the unknowns, more after each rejected epoch, and all of them if that is cheap."""
    n = geometry.problem.n_samples
    if is_cheap(geometry):
        return n
    per_row = (geometry.hessian_cost(n) - geometry.hessian_cost(0)) / n
    nearly_free = (0.25 * geometry.pass_cost() + 0.3 * OVERHEAD) / per_row
    wanted = max(rows_per_unknown * geometry.problem.size, nearly_free) * 2 ** min(rejections, 30)
    return n if 2 * wanted > n else int(wanted)


def _earn(geometry: Geometry, state: State, *, moving: bool) -> None:
    if "credit" not in state:
        # On a last working set the curvature has settled. Otherwise a dear Hessian waits until it has.
        closing = state.get("last_round") and not geometry.problem.prox.strong_convexity
        passes = (LAST_ROUND_PASSES if closing else -1) + (QUADRATIC_PASSES + 1) * geometry.is_quadratic
        state["credit"] = passes * geometry.pass_cost() + 3 * OVERHEAD
    # Once the objective has stopped moving, a faster method has nothing left to gain.
    if moving or state["failures"] or "hessian" in state:
        state["credit"] += 2 * geometry.pass_cost() + OVERHEAD


def _drift(old: Floats, new: Floats) -> float:
    """How far the rows' curvatures have moved, relative to their size."""
    return float(np.abs(new - old).sum() / max(min(new.sum(), old.sum()), 1e-300))


def _tolerated_drift(geometry: Geometry, sample: int, state: State, *, slow: bool) -> float:
    """The cheaper a Hessian is, the sooner it is renewed."""
    cost = geometry.hessian_cost(sample)
    if cost <= (2 if sample == geometry.problem.n_samples else 0.5) * OVERHEAD:
        return 1e-3
    if cost > state["credit"]:
        return 3.0
    # Rare features can change their curvature without the mean row showing it. Slow progress does.
    return 1e-4 if slow and state.get("age", 0) > 2 else min(0.3 * (cost / geometry.pass_cost()) ** 2, 0.4)


def _is_stale(drift: float, tolerated: float, sample: int, state: State) -> bool:
    if not drift <= tolerated or sample > state["sample"] or state["damping"] > state["damped"]:
        return True
    # Damping too slight to count as drift may still be all the curvature that some direction has.
    return 20 * state["damping"] < state["damped"] and tolerated < 1


def _renew(
    geometry: Geometry, snapshot: Snapshot, sample: int, law: RowLaw | None, state: State, run: Run
) -> None:
    n, damping = geometry.problem.n_samples, state["damping"]
    rows, importance = (
        (np.arange(n), None) if sample == n else Sampler(n, sample, run.new_seed(), law).draw(1)
    )
    # A row on a straight stretch of its loss has a slope but no curvature, and would ask for an endless step.
    curvatures, slopes = snapshot.curvatures, snapshot.derivatives
    if curvatures is not None and slopes is not None and not curvatures.min() > 0:
        damping = max(damping, 1e-5 * bool(slopes[curvatures == 0].any()))
    state.pop("_metric", None)
    state["hessian"] = geometry.hessian(snapshot, rows, importance, damping, run)
    state.update(age=0, sample=sample, damped=state["damping"])


def _correct(geometry: Geometry, snapshot: Snapshot, state: State) -> None:
    """Make the Hessian agree with the change in the gradient over the last epoch, by the BFGS formula."""
    frame, hessian = DiagonalMetric(centres=geometry.centres), state["hessian"]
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
