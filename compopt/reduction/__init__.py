"""Reductions: each hands a solver an easier problem, and maps its answer back."""

from compopt.reduction._choice import can_reduce
from compopt.reduction._linearisation import Linearisation
from compopt.reduction._row_space import RowSpace
from compopt.reduction._smoothing import Smoothing
from compopt.reduction._working_set import WorkingSet

__all__ = ["Linearisation", "RowSpace", "Smoothing", "WorkingSet", "can_reduce"]
