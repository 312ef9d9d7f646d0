"""Conformance checks for the authors of losses, proxes and solvers.

Each check returns None, or raises an AssertionError that names the broken property. They need no test runner.
"""

from compopt.testing._loss import check_loss
from compopt.testing._prox import check_prox
from compopt.testing._solver import check_solver

__all__ = ["check_loss", "check_prox", "check_solver"]
