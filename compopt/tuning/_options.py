"""The options that the stochastic solvers share."""

from dataclasses import dataclass

from compopt.errors import check_count, check_flag, check_number, unknown_name
from compopt.problem import Problem

LEVERS = ("sampling", "scaling", "preconditioning", "momentum", "working_set")


@dataclass(kw_only=True)
class Options:
    """step_size: h. A number gives the algorithm as printed, and "auto" lets the run be tuned as it goes.
    inner_steps, batch_size: m and b. The solver chooses what is left as None.
    """

    step_size: float | str = "auto"
    inner_steps: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        check_step_size(self.step_size, self._step_names())
        for name in ("inner_steps", "batch_size"):
            value = getattr(self, name)
            setattr(self, name, None if value is None or value == "auto" else check_count(name, value))

    def _step_names(self) -> tuple[str, ...]:
        return ("auto",)

    def _check_batch(self, problem: Problem) -> None:
        if self.batch_size is not None and self.batch_size > problem.n_samples:
            raise ValueError(f"batch_size must be at most n = {problem.n_samples}, not {self.batch_size}")


@dataclass(kw_only=True)
class Levers(Options):
    """With step_size="auto", each of these lets a lever act where the problem calls for it."""

    sampling: bool = True
    scaling: bool = True
    preconditioning: bool = True
    momentum: bool = True
    working_set: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in LEVERS:
            check_flag(name, getattr(self, name))


def check_step_size(step_size: float | str, names: tuple[str, ...] = ("auto",)) -> None:
    if not isinstance(step_size, str):
        check_number("step_size", step_size, positive=True)
    elif step_size not in names:
        raise ValueError(f"{unknown_name('step_size', step_size, names)}, or a number")
