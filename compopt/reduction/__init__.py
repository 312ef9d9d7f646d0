"""Reductions: each hands a solver a smaller problem, and maps its answer back."""

from compopt.reduction._working_set import WorkingSet

__all__ = ["WorkingSet"]
