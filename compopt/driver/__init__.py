"""The only loop that stops, certifies, records, calls back and checkpoints."""

from compopt.driver._continuation import Continuation
from compopt.driver._route import Route, refusal, route
from compopt.driver._solve import create_solver, solve, solvers

__all__ = ["Continuation", "Route", "create_solver", "refusal", "route", "solve", "solvers"]
