"""The plan of a tuned epoch, where the rows are out of the tuning's reach."""

import dataclasses

from compopt.partitioned._problem import PartitionedProblem
from compopt.partitioned._steps import OpenPlan
from compopt.problem import Plan, Snapshot
from compopt.run import Run
from compopt.tuning._preconditioning import PRECONDITIONING
from compopt.tuning._situation import Settings
from compopt.tuning._state import TuningState
from compopt.tuning._tuner import situation


def plan_remote_epoch(
    problem: PartitionedProblem, snapshot: Snapshot, settings: Settings, tuning: TuningState, run: Run
) -> Plan:
    """A step in the Hessian's norm if that is small enough to send, and otherwise steps on each partition."""
    if settings.newton or (settings.batch_size is None and settings.inner_steps is None):
        now = situation(problem, snapshot, dataclasses.replace(settings, newton=True), tuning, run)
        if plan := PRECONDITIONING.plan(tuning.preconditioning, now):
            return plan
    safeguard, tuning.step.epochs = tuning.safeguard, tuning.step.epochs + 1
    return OpenPlan(
        safeguard.step_multiplier, settings=settings, safeguard=safeguard, epochs=tuning.step.epochs - 1
    )
