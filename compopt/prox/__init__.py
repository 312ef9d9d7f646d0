"""Penalties and constraints R, with their proximal operators."""

from compopt.prox._elastic_net import ElasticNet
from compopt.prox._separable import L1, L2, Box, NonNegative
from compopt.prox.base import Prox

__all__ = ["L1", "L2", "Box", "ElasticNet", "NonNegative", "Prox"]
