"""Composite optimization: minimise (1/n) Σ f_i(x) + R(x)."""

from compopt.errors import ConvergenceWarning, DivergenceError

__all__ = ["ConvergenceWarning", "DivergenceError"]
