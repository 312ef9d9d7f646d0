"""Survival models. Like any plugin, this one uses only compopt's public names."""

from compopt_survival._problem import CoxProblem

__all__ = ["CoxProblem"]
