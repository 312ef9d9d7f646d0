"""Smooth convex losses of a margin z and a target y."""

from compopt.hookspecs import hookimpl
from compopt.loss._logistic import Logistic
from compopt.loss._regression import Squared
from compopt.loss.base import Loss

__all__ = ["Logistic", "Loss", "Squared"]


@hookimpl
def compopt_losses() -> dict[str, type[Loss]]:
    return {"logistic": Logistic, "squared": Squared}
