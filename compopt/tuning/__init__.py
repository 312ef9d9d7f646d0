"""The tuning behind step_size="auto". A solver gets all of it by subclassing `VarianceReduced`."""

from compopt.tuning._solver import VarianceReduced

__all__ = ["VarianceReduced"]
