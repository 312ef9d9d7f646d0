"""A penalty taken term by term, as R(x) + Σ h_i(L_i x), for solvers that keep a multiplier for each."""

from compopt.splitting._blocks import sampled
from compopt.splitting._splitting import Splitting
from compopt.splitting._system import NormalEquations, factor_cost

__all__ = ["NormalEquations", "Splitting", "factor_cost", "sampled"]
