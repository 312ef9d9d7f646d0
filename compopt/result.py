"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

from compopt.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of a solve, with what is proved about it and the work that it took.

    Attributes
    ----------
    x : ndarray
        The coefficients: d of them, or d × k under a loss with k outputs.
    intercept : float or ndarray
        One for each output of the loss. 0 if the problem has none.
    objective : float
        P(x).
    gap : float or None
        A proven upper bound on P(x) - P*, or None where there is none.
    status : str
        "converged", or "stationary" under a penalty that is not convex;
        "max_epochs", "max_time", "callback" or "interrupted" if the run was stopped; "stalled" if it
        could make no more progress short of `tol`; "no_minimiser"; or "infeasible" if no point meets
        the constraints. In a callback it is "running".
    n_epochs : int
    passes : float
        Rows read, over n: in set-up, snapshots, inner steps, undone epochs and checks.
    seconds : float
    history : list of dict
        For each epoch, its "epoch", "passes", "seconds", "objective" and "gap".
    options : dict
        What really ran: the solver, its last step, and which levers acted. "route" says why "auto" chose the
        solver. "newton_steps" counts those on all the rows, in a working set or not. Under "no_minimiser",
        "unbounded_columns" lists the columns whose coefficients would grow for ever. "minimiser" is "unknown"
        where the search for those could not be made or finished, and "inexact_prox" is True where a third
        party's prox is what stopped the run. Under a penalty with no exact prox, "violation" is the most by
        which x misses a constraint, or 0 if all are met to rounding. While it is not 0 there is no gap, and
        the objective leaves that constraint out.
    """

    x: Floats
    intercept: float | Floats
    objective: float
    gap: float | None
    status: str
    n_epochs: int
    passes: float
    seconds: float
    history: list[dict[str, Any]]
    options: dict[str, Any]

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.2g}"
        return (
            f"Result(status={self.status!r}, objective={self.objective:.9g}, gap={gap}, "
            f"n_epochs={self.n_epochs}, passes={self.passes:.1f}, seconds={self.seconds:.3g})"
        )
