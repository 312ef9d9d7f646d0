"""Problems: the data, checked once, and the few operations through which solvers reach it."""

from compopt.problem._base import Problem
from compopt.problem._finite_sum import FiniteSumProblem
from compopt.problem._linear import LinearProblem
from compopt.problem._margin import MarginProblem
from compopt.problem._records import MarginForm, Plan, Snapshot
from compopt.problem._smooth import SmoothProblem
from compopt.problem._term import DataTerm, MarginHessian
from compopt.problem.terms import Terms

__all__ = [
    "DataTerm",
    "FiniteSumProblem",
    "LinearProblem",
    "MarginForm",
    "MarginHessian",
    "MarginProblem",
    "Plan",
    "Problem",
    "SmoothProblem",
    "Snapshot",
    "Terms",
]
