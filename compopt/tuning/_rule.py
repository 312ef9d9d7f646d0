"""The frame of a variance-reduced solver: as printed under a named step size, and tuned otherwise."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

from compopt import theory
from compopt._kernels.sampling import RowLaw
from compopt._members import declared
from compopt.errors import check_number
from compopt.problem import Plan, Problem, Snapshot
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.tuning._options import LEVERS, Levers
from compopt.tuning._tuner import Tuner, record, set_aside, take_steps
from compopt.typing import Floats

#: The batch size under a named step, which is the paper's.
PRINTED_BATCH = 8
#: Independent draws behave as a subset of endlessly many rows.
ENDLESS = 2**62


@dataclass(kw_only=True)
class Rule(Levers, Solver):
    """A solver whose epoch is a snapshot and an inner loop. A subclass defines `inner_loop`.

    Under step_size="auto" a `Tuner` plans each epoch, and undoes one that does harm. It uses only the levers
    that the rule `supports`, so a rule that declares none gets Euclidean steps on uniform batches.

    Parameters
    ----------
    step_size : float, "auto" or "theory"
        h. A number gives the algorithm as printed. "theory" takes h and m from Theorem 2 of the mS2GD paper.
    inner_steps, batch_size : int, optional
        m and b. Under a named step, b is the paper's 8 by default, and m is n/b or that of Theorem 2.
    sampling, scaling, preconditioning, momentum, working_set : bool
        False switches a supported lever off.
    rho : float
        The rate that each epoch is to guarantee under "theory".
    nu_f : float
        A lower bound on the strong convexity of f.

    Attributes
    ----------
    supports : frozenset of str
        The levers that `inner_loop` can follow.

        - "sampling": it weights each row by the importance that comes with its batch.
        - "scaling": it takes its steps in the plan's metric, which may be diagonal.
        - "preconditioning": that metric may also be a Hessian's, and an epoch then one Newton step.
        - "momentum": it uses the snapshot only as a control variate. The gradient then matches the
          snapshot's derivatives, but need not be that of its point.
        - "working_set": it may be handed the problem in fewer features. An array in its state that is shaped
          like a flat point, or like x, is cut down to match, and restored afterwards.
    lipschitz_sampling : bool
        Whether the algorithm as printed draws rows in proportion to their Lipschitz constants.
    """

    rho: float = 0.5
    nu_f: float = 0.0

    needs: ClassVar[frozenset[str]] = frozenset({"inner_steps", "batches"})
    supports: ClassVar[frozenset[str]] = frozenset()
    step_names: ClassVar[tuple[str, ...]] = ("auto", "theory")
    lipschitz_sampling: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("nu_f", self.nu_f)
        if check_number("rho", self.rho, positive=True) >= 1:
            raise ValueError(f"rho must be below 1, not {self.rho}")

    @property
    def tuned(self) -> bool:
        """Whether the step size is "auto"."""
        return self.step_size == "auto"

    @abc.abstractmethod
    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        """Take an epoch's steps.

        Parameters
        ----------
        problem : Problem
        snapshot : Snapshot
            Where the steps start, and their reference point.
        plan : Plan
            Their size, batches, number and metric.
        state : State
            The rule's own, to update in place. Nothing else reads it or writes to it.
        run : Run

        Returns
        -------
        ndarray
            The next iterate, as a flat point.
        """

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        declared(self).check_batch(problem)
        run.options.update(dict.fromkeys(LEVERS, False), tuned=self.tuned, newton_steps=0)
        if self.tuned:
            run.passes += 1  # the problem's own pass, whose sums the tuning uses
        else:
            self._printed_plan(problem, run)  # so that a plan that cannot be made is refused at once
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if self.tuned:
            off = [name for name in LEVERS if not getattr(self, name)]
            tuner = Tuner(
                declared(self).supports, off=off, batch_size=self.batch_size, inner_steps=self.inner_steps
            )
            return tuner.epoch(self.inner_loop, problem, snapshot, state, run)
        with set_aside(state) as tuning:
            tuning._printed = tuning._printed or self._printed_plan(problem, run)
            point = take_steps(self.inner_loop, problem, snapshot, tuning._printed, state, run)
        return problem.snapshot(point, run)

    def _printed_plan(self, problem: Problem, run: Run) -> Plan:
        n = problem.n_samples
        batch_size = self.batch_size or min(PRINTED_BATCH, n)
        smoothness = problem.row_smoothness()
        if smoothness is not None and not smoothness.any():
            smoothness = None
        sampling = RowLaw(smoothness) if self.lipschitz_sampling and smoothness is not None else None
        if self.step_size != "theory":
            step_size, inner_steps = float(self.step_size), math.ceil(n / batch_size)
        elif smoothness is None:
            raise ValueError("step_size='theory' needs a Lipschitz constant, and this problem has none")
        elif not (mu := self.nu_f + problem.prox.strong_convexity):
            raise ValueError("step_size='theory' needs strong convexity: add an L2 penalty, or give nu_f")
        else:
            rows, L = (ENDLESS, sampling.mean) if sampling else (n, smoothness.max())
            step_size, inner_steps = theory.optimal_parameters(
                n=rows, L=L, mu=mu, batch_size=batch_size, rho=self.rho
            )
        plan = Plan(step_size, batch_size, self.inner_steps or inner_steps, sampling)
        record(plan, problem, run)
        return plan


@dataclass(kw_only=True)
class VarianceReduced(Rule):
    """A `Rule` that supports every lever, as one does that hands its whole plan to `problem.inner_steps`."""

    supports: ClassVar[frozenset[str]] = frozenset(LEVERS)
