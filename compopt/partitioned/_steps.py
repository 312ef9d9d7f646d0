"""The inner loop on a cluster: each partition steps on its own rows, and the results are averaged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from compopt.partitioned._partition import Partition
from compopt.problem import Plan, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import design_of, extrapolated
from compopt.prox import Prox
from compopt.prox._separable import is_elastic_net
from compopt.reduction._working_set import POLICY
from compopt.run import Run
from compopt.tuning._safeguard import SafeguardState
from compopt.tuning._situation import Settings
from compopt.tuning._state import TuningState
from compopt.tuning._step import StepState
from compopt.tuning._tuner import plan_epoch
from compopt.typing import Floats, Indices

#: A tuned partition draws this many times its rows in an epoch. Rounds cost much, so it is more than on one
#: machine.
LOCAL_PASSES = 2.0


@dataclass(frozen=True, kw_only=True)
class OpenPlan(Plan):
    """Leaves h, b and m to each partition, which knows the curvature of its rows."""

    settings: Settings
    #: The safeguard's verdict on the run so far, and the number of epochs.
    safeguard: SafeguardState
    epochs: int


@dataclass(frozen=True, kw_only=True)
class Extrapolated(Snapshot):
    """A snapshot beyond the last. The partitions extrapolate its derivatives from those at two points."""

    older: Floats
    newer: Floats
    length: float


@dataclass(frozen=True)
class _Orders:
    """All that a partition is told for an epoch."""

    prox: Prox
    plan: Plan
    #: The steps of all the partitions together, for each row of all. None leaves it to the partition.
    steps_per_row: Fraction | None
    #: The features that may move, or None for all. `start` and `gradient` hold only those.
    features: Indices | None
    start: Floats
    gradient: Floats
    #: The point of the snapshot, or the `newer`, `older` and `length` of an extrapolated one.
    origin: tuple[Floats, Floats | None, float]
    #: The strong convexity of R, in the units of the columns' mean squares.
    ridge: float


def local_steps(
    problem: LinearBase, ask: Callable[..., Answer], snapshot: Snapshot, plan: Plan, count: int, run: Run
) -> Floats:
    """The average of where the partitions end up."""
    d, k, tuned = problem.shape[0], problem.n_outputs, isinstance(plan, OpenPlan)
    features, steps_per_row = None, Fraction(count, problem.n_samples) or None
    if isinstance(plan, OpenPlan):
        features = _working_features(problem, snapshot) if "working_set" in plan.settings.levers else None
        steps_per_row = Fraction(plan.settings.inner_steps or 0, problem.n_samples) or None
    table = np.zeros((d + problem.has_intercept, k))
    moving = slice(None) if features is None else np.append(features, np.arange(d, len(table), dtype=np.intp))
    start, gradient = (flat.reshape(-1, k)[moving].ravel() for flat in (snapshot.point, snapshot.gradient))
    origin = (
        (snapshot.newer, snapshot.older, snapshot.length)
        if isinstance(snapshot, Extrapolated)
        else (snapshot.point, None, 0.0)
    )
    assert snapshot.curvatures is not None
    ridge = problem.prox.strong_convexity / (float(snapshot.curvatures[0]) or 1e-6)
    orders = _Orders(problem.prox, plan, steps_per_row, features, start, gradient, origin, ridge)
    answer = ask(_local_steps, run, orders, seeded=True)
    run.expired()  # notes whether the partitions were cut short

    table[moving] = answer["end"]
    if (means := design_of(problem).means) is not None:
        table[-1] -= means @ table[:-1]
    run.options["inner_steps"] = int(answer["total_steps"])
    if tuned:
        run.options.update(step_size=float(answer["step_size"]), batch_size=round(answer["batch_size"]))
        run.options["sampling"] |= bool(answer["max_sampling"])
        run.options["scaling"] = run.options.get("scaling", False) or bool(answer["max_scaling"])
        run.options["working_set"] = run.options.get("working_set", False) or features is not None
    # Rounding can carry an average of feasible points just outside.
    return problem.project(table.ravel()) if np.isfinite(table).all() else table.ravel()


def _working_features(problem: LinearBase, snapshot: Snapshot) -> Indices | None:
    choice = POLICY.choose(problem, snapshot)
    return choice[0] if choice and 3 * len(choice[0]) <= problem.shape[0] else None  # for any storage


def _local_steps(partition: Partition, run: Run, orders: _Orders) -> Answer:
    newer, older, length = orders.origin
    before = None if older is None else partition.recall(older, run)
    snapshot = partition.recall(newer, run)
    if before is not None:
        snapshot = extrapolated(partition, newer, before, snapshot, length, run)
    local, own_squares = partition.with_prox(orders.prox), partition.own_squares
    if orders.features is not None:
        local, own_squares = local.select(orders.features, run), own_squares[orders.features]
    # The whole problem's gradient in place of the partition's own: that makes P's minimiser a fixed point.
    snapshot = replace(snapshot, point=orders.start, gradient=orders.gradient)

    plan = _local_plan(local, orders, snapshot, run)
    end = local.inner_steps(snapshot, plan, plan.inner_steps, run).reshape(-1, local.n_outputs)

    design = design_of(local)
    if design.means is not None:  # the prediction at the mean row is averaged, in place of the intercept
        end[-1] += design.means @ end[:-1]
    if is_elastic_net(orders.prox):
        end[: local.shape[0]] *= _averaging_weights(own_squares, design.mean_squares, orders.ridge)[:, None]
    return {
        "end": end,
        "total_steps": plan.inner_steps,
        "step_size": plan.step_size,
        "batch_size": plan.batch_size,
        "max_sampling": plan.law is not None,
        "max_scaling": run.options["scaling"],
    }


def _local_plan(partition: Partition, orders: _Orders, snapshot: Snapshot, run: Run) -> Plan:
    plan, n = orders.plan, partition.n_samples
    run.options["scaling"] = False
    if isinstance(plan, OpenPlan):
        levers, batch_size = plan.settings.levers - {"preconditioning"}, min(plan.settings.batch_size or 0, n)
        settings = replace(plan.settings, levers=levers, batch_size=batch_size or None)
        tuning = TuningState(plan.safeguard, step=StepState(plan.epochs))
        plan = plan_epoch(partition, snapshot, settings, tuning, run)
    if orders.steps_per_row is None:
        count = max(plan.inner_steps, math.ceil(LOCAL_PASSES * n / plan.batch_size))
    else:
        count = math.ceil(orders.steps_per_row * n)
    return replace(plan, batch_size=min(plan.batch_size, n), inner_steps=count)


def _averaging_weights(own_squares: Floats, mean_squares: Floats, ridge: float) -> Floats:
    """A partition's weight on each feature, over its share. These average to 1.

    A partition that seldom sees a feature feels no curvature along it and overshoots, so it gets less weight.
    """
    floor = 1e-3 * mean_squares + min(ridge, 1e250) + 1e-300
    return (own_squares + floor) / (mean_squares + floor)
