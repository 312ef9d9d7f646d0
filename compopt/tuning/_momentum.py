"""Starts an epoch beyond its snapshot, at the lowest point on the line through the last two.

The two gradients give the curvature along that line, so the length needs no condition number and no pass.
Where the problem is well conditioned there is nothing to gain on the line, and the lever stays off.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from compopt.problem import Problem, Snapshot
from compopt.problem._parts import extrapolated
from compopt.run import Run


@dataclass
class MomentumState:
    #: The last epoch's snapshot, unless that epoch was undone.
    previous: Snapshot | None = None


@dataclass(frozen=True)
class Momentum:
    #: The least predicted gain that is worth taking, as a share of the last epoch's. Fitted to the race.
    worthwhile: float = 0.01
    #: How far back and forward to go, in lengths of the last epoch's move. Fitted to the race.
    shortest: float = -0.5
    longest: float = 30.0
    #: A slope below this share of the objective is rounding error.
    noise: float = 2e-15

    def extrapolate(self, state: MomentumState, problem: Problem, snapshot: Snapshot, run: Run) -> Snapshot:
        """The snapshot to run the inner loop from: this one, or one further along."""
        previous = state.previous
        state.previous = dataclasses.replace(snapshot, curvatures=None)
        if previous is None:
            return snapshot
        move = snapshot.point - previous.point
        # Along the line, R is taken as its known quadratic part plus a straight line through its two values.
        ridge = problem.prox.strong_convexity * float(np.vdot(*[problem.coefficients(move)] * 2))
        penalty_change = (snapshot.objective - snapshot.value) - (previous.objective - previous.value)
        slope_now = float(move @ snapshot.gradient)
        curvature = max(slope_now - float(move @ previous.gradient) + ridge, np.finfo(float).tiny)
        slope = slope_now + penalty_change + ridge / 2
        if not abs(slope) > self.noise * abs(snapshot.objective):
            return snapshot
        length = min(max(-slope / curvature, self.shortest), self.longest)
        if not -slope * length / 2 > self.worthwhile * (previous.objective - snapshot.objective):
            return snapshot
        run.options["momentum"] = True
        # A coordinate that has just come to rest at zero is on a kink, which the line knows nothing of.
        point = problem.project(snapshot.point + length * move * (snapshot.point != 0))
        return extrapolated(problem, point, previous, snapshot, length, run)


MOMENTUM = Momentum()
