"""Composite optimization: minimise (1/n) Σ f_i(x) + R(x)."""

import importlib
from types import ModuleType

from compopt._build import __version__, build_info
from compopt._members import declared
from compopt.driver import solve, solvers
from compopt.errors import ConvergenceWarning, DivergenceError
from compopt.hookspecs import hookimpl
from compopt.loss import Loss
from compopt.problem import FiniteSumProblem, LinearProblem, Plan, Problem, SmoothProblem, Snapshot
from compopt.prox import Prox
from compopt.registry import register
from compopt.result import Result
from compopt.run import Run
from compopt.selection import CVResult, PathResult, cross_validate, path
from compopt.solver import Solver, State

__all__ = [
    "CVResult",
    "ConvergenceWarning",
    "DivergenceError",
    "FiniteSumProblem",
    "LinearProblem",
    "Loss",
    "PathResult",
    "Plan",
    "Problem",
    "Prox",
    "Result",
    "Run",
    "SmoothProblem",
    "Snapshot",
    "Solver",
    "State",
    "__version__",
    "build_info",
    "cross_validate",
    "declared",
    "hookimpl",
    "path",
    "register",
    "solve",
    "solvers",
]

_ON_DEMAND = (
    "curvature",
    "datasets",
    "estimators",
    "io",
    "matrix",
    "newton",
    "partitioned",
    "plot",
    "reduction",
    "rule",
    "splitting",
    "testing",
    "theory",
    "tuning",
    "typing",
)


def __getattr__(name: str) -> ModuleType:
    if name in _ON_DEMAND:
        return importlib.import_module(f"compopt.{name}")
    raise AttributeError(f"module 'compopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_DEMAND})
