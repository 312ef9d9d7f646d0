"""A step for each feature, and implicit centring under an intercept."""

import numpy as np

from compopt._geometry import geometry_of
from compopt.problem import Problem, Snapshot
from compopt.problem._metric import DiagonalMetric
from compopt.run import Run
from compopt.solver import State
from compopt.typing import Floats


def metric_and_norms(
    problem: Problem, snapshot: Snapshot, state: State, run: Run, *, allowed: bool, insist: bool = False
) -> tuple[DiagonalMetric, Floats]:
    """The run's diagonal metric and each row's squared norm in it. They cost a pass, and so are kept."""
    if "row_norms" not in state or (allowed and insist and not state["insisted"]):
        geometry = geometry_of(problem)
        metric = geometry.diagonal_metric(snapshot, run, insist=insist) if allowed else DiagonalMetric()
        if "row_norms" not in state or not _same(metric, kept_metric(state)):
            state.update(vars(metric))
            state.update(row_norms=geometry.row_norms(metric, snapshot, run), probe_at=0)
        state["insisted"] = insist
    metric = kept_metric(state)
    run.options["scaling"] |= not metric.is_uniform
    return metric, state["row_norms"]


def kept_metric(state: State) -> DiagonalMetric:
    """The metric whose fields were put in the state."""
    return DiagonalMetric(state["scales"], state["intercept_scale"], state["centres"])


def _same(one: DiagonalMetric, other: DiagonalMetric) -> bool:
    return np.ndim(one.scales) == np.ndim(other.scales) and (one.centres is None) == (other.centres is None)
