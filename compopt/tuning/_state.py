"""All that the tuning remembers, and its place in a solver's state."""

from dataclasses import dataclass, field
from typing import Any

from compopt._state import restore
from compopt.problem import Plan
from compopt.solver import Reserved
from compopt.tuning._momentum import MomentumState
from compopt.tuning._preconditioning import PreconditioningState
from compopt.tuning._safeguard import SafeguardState
from compopt.tuning._sampling import SamplingState
from compopt.tuning._scaling import ScalingState
from compopt.tuning._start import StartState
from compopt.tuning._step import StepState


@dataclass
class TuningState:
    safeguard: SafeguardState = field(default_factory=SafeguardState)
    start: StartState = field(default_factory=StartState)
    scaling: ScalingState = field(default_factory=ScalingState)
    sampling: SamplingState = field(default_factory=SamplingState)
    step: StepState = field(default_factory=StepState)
    preconditioning: PreconditioningState = field(default_factory=PreconditioningState)
    momentum: MomentumState = field(default_factory=MomentumState)
    row_space_visits: int = 0
    #: The one plan of a run under a named step size.
    _printed: Plan | None = None


def tuning_of(state: dict[Any, Any]) -> TuningState:
    """The tuning's part of a solver's state, which is made or restored from a checkpoint if need be."""
    found = state.get(Reserved.TUNING)
    if not isinstance(found, TuningState):
        found = state[Reserved.TUNING] = TuningState() if found is None else restore(TuningState, found)
    return found
