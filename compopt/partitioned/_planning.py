"""The plan of a tuned epoch, where the rows are out of the tuning's reach."""

import math

import numpy as np

from compopt.curvature import Metric, hessian_metric
from compopt.curvature._whitened_metric import WhitenedMetric, is_singular, may_be_singular, whitening_basis
from compopt.partitioned._curvature import RemoteCurvature
from compopt.partitioned._problem import PartitionedProblem
from compopt.partitioned._steps import OpenPlan
from compopt.problem import Plan, Snapshot
from compopt.run import Run
from compopt.tuning._preconditioning import MOST_DOUBLINGS
from compopt.tuning._safeguard import SAFEGUARD
from compopt.tuning._situation import Settings
from compopt.tuning._state import TuningState
from compopt.typing import Floats

#: The rows that each partition samples for a Hessian, for each unknown. Fitted to the cluster benchmark.
HESSIAN_ROWS = 200


def plan_remote_epoch(
    problem: PartitionedProblem, snapshot: Snapshot, settings: Settings, tuning: TuningState, run: Run
) -> Plan:
    """A Newton step if the Hessian is small enough to send, and otherwise local steps on each partition."""
    curvature, safeguard = RemoteCurvature(problem), tuning.safeguard
    free = settings.newton or (settings.batch_size is None and settings.inner_steps is None)
    if "preconditioning" in settings.levers and free and curvature.hessian_cost(0) < math.inf:
        sample = HESSIAN_ROWS * problem.size * 2 ** min(safeguard.rejections, MOST_DOUBLINGS)
        hessian = curvature.sampled_hessian(snapshot, sample, safeguard.damping, run)
        if np.isfinite(hessian).all():
            SAFEGUARD.recover(safeguard)
            return Plan(
                safeguard.step_multiplier,
                problem.n_samples,
                1,
                None,
                _metric(problem, snapshot, hessian, safeguard.damping, run),
            )
    tuning.step.epochs += 1
    return OpenPlan(
        safeguard.step_multiplier, settings=settings, safeguard=safeguard, epochs=tuning.step.epochs - 1
    )


def _metric(
    problem: PartitionedProblem, snapshot: Snapshot, hessian: Floats, damping: float, run: Run
) -> Metric:
    assert snapshot.curvatures is not None
    singular = may_be_singular(problem, float(snapshot.curvatures[0])) and is_singular(problem, hessian)
    basis = whitening_basis(problem, snapshot, damping, run) if singular else None
    return hessian_metric(problem, hessian, run) if basis is None else WhitenedMetric(problem, basis)
