"""Penalties and constraints R, with their proximal operators."""

from compopt.prox.base import Prox

__all__ = ["Prox"]
