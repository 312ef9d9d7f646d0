"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

from compopt.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    x: Floats
    #: A number, or one for each output of the loss. 0 if the problem has none.
    intercept: float | Floats
    objective: float
    #: A proven upper bound on P(x) - P*, or None where the problem has none.
    gap: float | None
    #: "converged", "max_epochs", "max_time", "callback", "interrupted" or "no_minimiser";
    #: "running" in what a callback is given.
    status: str
    n_epochs: int
    #: Rows read, over n: set-up, snapshots, inner steps and rejected epochs.
    passes: float
    seconds: float
    #: For each epoch, a dict of its "epoch", "passes", "seconds", "objective" and "gap".
    history: list[dict[str, Any]]
    #: What really ran.
    options: dict[str, Any]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.2g}"
        return (
            f"Result(status={self.status!r}, objective={self.objective:.9g}, gap={gap}, "
            f"n_epochs={self.n_epochs}, passes={self.passes:.1f}, seconds={self.seconds:.3g})"
        )
