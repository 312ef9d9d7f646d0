"""Starts an epoch beyond its snapshot, at the lowest point on the line through the last two.

The two gradients give the curvature along that line, so the length needs no condition number and no pass.
Where the problem is well conditioned there is nothing to gain on the line, and the lever stays off.
"""

import numpy as np

from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import State

#: The least predicted gain that is worth taking, as a share of the last epoch's.
WORTHWHILE = 0.01
LONGEST = 30.0
_KEPT = ("point", "value", "objective", "gradient", "derivatives")


def launch(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
    """The snapshot to run the inner loop from: this one, or one further along."""
    previous = Snapshot(*(state[f"previous_{name}"] for name in _KEPT)) if "previous_point" in state else None
    state.update({f"previous_{name}": getattr(snapshot, name) for name in _KEPT})
    if previous is None:
        return snapshot
    move = snapshot.point - previous.point
    # Along the line, R is taken to be its known quadratic part plus a straight line through its two values.
    ridge = problem.prox.strong_convexity * float(np.vdot(*[problem.coefficients(move)] * 2))
    penalty_change = (snapshot.objective - snapshot.value) - (previous.objective - previous.value)
    slope_now = float(move @ snapshot.gradient)
    curvature = max(slope_now - float(move @ previous.gradient) + ridge, 1e-300)
    slope = slope_now + penalty_change + ridge / 2
    if not abs(slope) > 2e-15 * abs(snapshot.objective):
        return snapshot
    length = min(max(-slope / curvature, -0.5), LONGEST)
    if not -slope * length / 2 > WORTHWHILE * (previous.objective - snapshot.objective):
        return snapshot
    run.options["momentum"] = True
    # A coordinate that has just come to rest at zero is on a kink, which the line knows nothing of.
    point = problem.project(snapshot.point + length * move * (snapshot.point != 0))
    return problem._extrapolate(point, previous, snapshot, length, run)


def restart(state: State) -> None:
    for name in _KEPT:
        state.pop(f"previous_{name}", None)
