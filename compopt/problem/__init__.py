"""Problems: the data, checked once, and the few operations through which solvers reach it."""

from compopt.problem._base import Problem
from compopt.problem._linear import LinearProblem
from compopt.problem._records import Plan, Snapshot

__all__ = ["LinearProblem", "Plan", "Problem", "Snapshot"]
