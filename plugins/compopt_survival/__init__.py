"""Survival models. Like any plugin, this one uses only compopt's public names."""

import importlib.util
from typing import TYPE_CHECKING, Any

from compopt_survival._problem import CoxProblem

if TYPE_CHECKING:
    from compopt_survival._estimators import CoxRegressor, CoxRegressorCV

__all__ = ["CoxProblem", "CoxRegressor", "CoxRegressorCV"]
_ESTIMATORS = __all__[1:]
if importlib.util.find_spec("sklearn") is None:  # so that `import *` works without it
    del __all__[1:]


def __getattr__(name: str) -> Any:
    """The estimators are imported when they are asked for, since they alone need scikit-learn."""
    if name not in _ESTIMATORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("compopt_survival._estimators"), name)
