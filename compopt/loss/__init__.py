"""Convex losses of a margin z and a target y."""

from compopt.hookspecs import hookimpl
from compopt.loss._binomial import Binomial, NegativeBinomial
from compopt.loss._form import ConjugateForm
from compopt.loss._hinge import SmoothHinge, SquaredHinge
from compopt.loss._logistic import Logistic
from compopt.loss._multinomial import Multinomial
from compopt.loss._piecewise_linear import Hinge, Quantile
from compopt.loss._regression import Huber, Poisson, Squared
from compopt.loss._tweedie import Gamma, Tweedie
from compopt.loss.base import Loss

__all__ = [
    "Binomial",
    "ConjugateForm",
    "Gamma",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "SmoothHinge",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]


@hookimpl
def compopt_losses() -> dict[str, type[Loss]]:
    return {
        "logistic": Logistic,
        "squared": Squared,
        "squared_hinge": SquaredHinge,
        "smooth_hinge": SmoothHinge,
        "huber": Huber,
        "poisson": Poisson,
        "multinomial": Multinomial,
        "binomial": Binomial,
        "gamma": Gamma,
        "tweedie": Tweedie,
        "negative_binomial": NegativeBinomial,
        "hinge": Hinge,
        "quantile": Quantile,
    }
