"""What the parts that plan an epoch have in common."""

from dataclasses import dataclass

from compopt._kernels.sampling import RowLaw
from compopt.curvature import DiagonalMetric
from compopt.curvature._base import Curvature
from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.tuning._safeguard import SafeguardState
from compopt.tuning._sampling import SAMPLING, SamplingState
from compopt.tuning._scaling import ScalingState, metric_and_norms
from compopt.typing import Floats


@dataclass(frozen=True)
class Settings:
    """What a solver asks of the tuning. See `Tuner`."""

    supports: frozenset[str]
    #: The supported levers that the caller has left on.
    levers: frozenset[str]
    batch_size: int | None
    inner_steps: int | None
    newton: bool


@dataclass(frozen=True)
class Situation:
    problem: Problem
    curvature: Curvature
    snapshot: Snapshot
    run: Run
    settings: Settings
    safeguard: SafeguardState
    scaling: ScalingState
    sampling: SamplingState

    def second_derivatives(self) -> Floats:
        """The factor of each row's curvature that depends on the point, as the safeguard damps it."""
        return self.curvature.second_derivatives(self.snapshot, self.safeguard.damping)

    def metric_and_norms(self, *, thorough: bool) -> tuple[DiagonalMetric, Floats]:
        allowed = "scaling" in self.settings.levers
        return metric_and_norms(
            self.scaling, self.curvature, self.snapshot, self.run, allowed=allowed, thorough=thorough
        )

    def distribution(self, curvatures: Floats, *, large_batches: bool) -> tuple[RowLaw | None, float]:
        allowed = "sampling" in self.settings.levers
        return SAMPLING.choose(self.sampling, curvatures, allowed=allowed, large_batches=large_batches)
