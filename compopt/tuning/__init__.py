"""The tuning behind step_size="auto", which plans the steps of a variance-reduced rule."""

from compopt.tuning._options import Options
from compopt.tuning._rule import Rule, VarianceReduced
from compopt.tuning._tuner import Tuner

__all__ = ["Options", "Rule", "Tuner", "VarianceReduced"]
