"""A series of solves on the same data."""

from typing import Any

from numpy.typing import ArrayLike

from compopt.driver._solve import Carry, solve_carrying, split_options
from compopt.driver._warnings import warn_unless_converged
from compopt.problem import Problem
from compopt.result import Result


class Continuation:
    """Solves problems that differ only in R, under one set of `solve`'s options.

    The solves share `Run.carried`, and one that starts from the last one's result takes over its snapshot.

    Parameters
    ----------
    **options
        Those of `compopt.solve`.
    """

    def __init__(self, **options: Any) -> None:
        self._arguments, self._carry = split_options(options), Carry({"path": True})

    def solve(self, problem: Problem, x0: ArrayLike | Result | None = None) -> Result:
        """Solve the next problem.

        Parameters
        ----------
        problem : Problem
            It may differ from the earlier ones only in R.
        x0 : array_like or Result, optional

        Returns
        -------
        Result
        """
        result = solve_carrying(self._carry, problem, **{**self._arguments, "x0": x0})
        warn_unless_converged(problem, result, self._arguments["tol"])
        return result
