"""S2GD, of Konečný and Richtárik."""

from dataclasses import dataclass

from compopt import hookimpl
from compopt_solvers.ms2gd import MS2GD


@dataclass(kw_only=True)
class S2GD(MS2GD):
    """mS2GD with one row a step."""

    needs = frozenset({"inner_steps", "batches"})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size not in (None, 1):
            raise ValueError(f"s2gd takes one row a step: for batch_size={self.batch_size}, use ms2gd")
        self.batch_size = 1


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"s2gd": S2GD}
