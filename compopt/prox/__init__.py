"""Penalties and constraints R, with their proximal operators."""

from compopt.hookspecs import hookimpl
from compopt.prox import _sum  # noqa: F401  (it defines `+`)
from compopt.prox._composed import Composed
from compopt.prox._concave import MCP, SCAD
from compopt.prox._constraints import L1Ball, L2Ball, Simplex
from compopt.prox._differences import differences
from compopt.prox._elastic_net import ElasticNet
from compopt.prox._form import SeparableForm
from compopt.prox._groups import GroupLasso, SparseGroupLasso
from compopt.prox._monotone import Monotone
from compopt.prox._nuclear import NuclearNorm
from compopt.prox._separable import L1, L2, Box, NonNegative
from compopt.prox._slope import Slope
from compopt.prox._total_variation import TotalVariation
from compopt.prox.base import Prox

__all__ = [
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "Composed",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "Monotone",
    "NonNegative",
    "NuclearNorm",
    "Prox",
    "SeparableForm",
    "Simplex",
    "Slope",
    "SparseGroupLasso",
    "TotalVariation",
    "differences",
]


@hookimpl
def compopt_proxes() -> dict[str, type[Prox]]:
    return {
        "l1": L1,
        "l2": L2,
        "elastic_net": ElasticNet,
        "box": Box,
        "non_negative": NonNegative,
        "group_lasso": GroupLasso,
        "sparse_group_lasso": SparseGroupLasso,
        "l1_ball": L1Ball,
        "l2_ball": L2Ball,
        "simplex": Simplex,
        "total_variation": TotalVariation,
        "slope": Slope,
        "nuclear_norm": NuclearNorm,
        "mcp": MCP,
        "scad": SCAD,
    }
