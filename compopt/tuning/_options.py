"""The options that the stochastic solvers share."""

from dataclasses import dataclass
from typing import ClassVar

from compopt._members import declared
from compopt.errors import check_count, check_flag, check_number, unknown_name
from compopt.problem import Problem

LEVERS = ("sampling", "scaling", "preconditioning", "momentum", "working_set")


@dataclass(kw_only=True)
class Options:
    """The options of a solver that takes steps on batches, checked. It inherits from this and from `Solver`.

    Parameters
    ----------
    step_size : float or "auto"
        h. A number gives the algorithm as printed, and "auto" lets the run be tuned as it goes.
    inner_steps, batch_size : int, optional
        m and b. The solver chooses what is left as None.

    Attributes
    ----------
    step_names : tuple of str
        The words that `step_size` may be.
    """

    step_size: float | str = "auto"
    inner_steps: int | None = None
    batch_size: int | None = None

    step_names: ClassVar[tuple[str, ...]] = ("auto",)

    def __post_init__(self) -> None:
        if not isinstance(self.step_size, str):
            check_number("step_size", self.step_size, positive=True)
        elif self.step_size not in (names := declared(self).step_names):
            raise ValueError(f"{unknown_name('step_size', self.step_size, names)}, or a number")
        for name in ("inner_steps", "batch_size"):
            value = getattr(self, name)
            setattr(self, name, None if value is None or value == "auto" else check_count(name, value))

    def check_batch(self, problem: Problem) -> None:
        """Raise ValueError if `batch_size` is more than the problem's rows.

        Parameters
        ----------
        problem : Problem
        """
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
