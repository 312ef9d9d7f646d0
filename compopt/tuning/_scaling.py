"""A step for each feature, and implicit centring under an intercept."""

from dataclasses import dataclass

import numpy as np

from compopt.curvature import DiagonalMetric
from compopt.curvature._base import Curvature
from compopt.problem import Snapshot
from compopt.run import Run
from compopt.typing import Floats


@dataclass
class ScalingState:
    #: The run's diagonal metric and each row's squared norm in it. They cost a pass, and so are kept.
    metric: DiagonalMetric | None = None
    row_norms: Floats | None = None
    #: Whether the metric was chosen with no regard for what its steps cost.
    thorough: bool = False
    #: Whether it has changed since the curvature was last probed in it.
    changed: bool = False


def metric_and_norms(
    state: ScalingState, curvature: Curvature, snapshot: Snapshot, run: Run, *, allowed: bool, thorough: bool
) -> tuple[DiagonalMetric, Floats]:
    """The diagonal metric, and each row's squared norm in it."""
    if state.metric is None or (allowed and thorough and not state.thorough):
        metric = curvature.diagonal_metric(snapshot, run, thorough=thorough) if allowed else DiagonalMetric()
        if state.metric is None or not _alike(metric, state.metric):
            state.metric, state.row_norms = metric, curvature.row_norms(metric, snapshot, run)
            state.changed = True
        state.thorough = thorough
    assert state.row_norms is not None
    run.options["scaling"] = run.options.get("scaling", False) or not state.metric.is_uniform
    return state.metric, state.row_norms


def _alike(one: DiagonalMetric, other: DiagonalMetric) -> bool:
    return np.ndim(one.scales) == np.ndim(other.scales) and (one.centres is None) == (other.centres is None)
