"""Conformance checks for the authors of losses, proxes and solvers.

Each check returns None, or raises an AssertionError that names the broken property. They need no test runner.
"""

from compopt.testing._loss import check_loss
from compopt.testing._prox import check_prox

__all__ = ["check_loss", "check_prox"]
