"""What belongs to one solve, and not to the problem that several solves may share."""

import functools
import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class OutOfTime(Exception):
    """Abandons an epoch, or a check, when the run's time is up. The driver catches it."""


@dataclass
class Shared:
    """What the core derives from the data and keeps along a path. Each is made again if it is missing."""

    #: The last `compopt.newton` engine, with its working set and Hessian.
    engine: Any = None
    #: The factor of X Xᵀ.
    row_space: Any = None


@dataclass
class Run:
    """What belongs to one solve. It is handed to the solver, and by the solver to each operation of the
    problem.

    Attributes
    ----------
    rng : numpy.random.Generator
        The only source of randomness that a solver may use.
    n_threads : int
    tol : float
        That of `solve`.
    passes : float
        Rows read so far, over n. The problem's operations keep it.
    options : dict
        What really ran, for `Result.options`. The solver fills it in.
    deadline : float
        When to stop, on the clock of `time.perf_counter`.
    cut_short : bool
        Whether `expired` has answered yes.
    carried : dict
        Shared by the solves along one path, which differ only in R. A solver may keep what it has derived
        from the data here, under a key of its own, and must work without it. The key "path" is there
        whenever more solves may follow.
    """

    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    n_threads: int = 1
    tol: float = 1e-6
    passes: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    cut_short: bool = False
    carried: dict[str, Any] = field(default_factory=dict)
    _shared: Shared = field(default_factory=Shared, init=False, repr=False)
    #: The point that an abandoned epoch had reached, and its objective.
    _reached: tuple[Any, float] | None = field(default=None, init=False, repr=False)

    def expired(self) -> bool:
        """Whether time is up. A long epoch should ask now and then, and end early."""
        self.cut_short = time.perf_counter() >= self.deadline
        return self.cut_short

    def _check_time(self) -> None:
        """For work that is of no use unless it is finished."""
        if self.expired():
            raise OutOfTime

    def new_seed(self) -> int:
        """A seed for a generator of the solver's own, drawn from `rng`."""
        return int(self.rng.integers(2**63))


class SeededRun(Run):
    """Makes its generator when that is first asked for: seeding one is slow beside a small solve."""

    def __init__(self, rng: np.random.Generator | int | None = None, *arguments: Any, **options: Any) -> None:
        super().__init__(rng, *arguments, **options)  # type: ignore[arg-type]
        self._seed = self.__dict__.pop("rng")

    @functools.cached_property
    def rng(self) -> np.random.Generator:  # type: ignore[override]
        return np.random.default_rng(self._seed)
