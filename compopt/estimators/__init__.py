"""scikit-learn estimators over `solve` and `cross_validate`."""

from compopt.errors import import_extra

import_extra("sklearn", "sklearn")

from compopt.estimators._cross_validated import LinearClassifierCV, LinearRegressorCV  # noqa: E402
from compopt.estimators._single import LinearClassifier, LinearRegressor  # noqa: E402

__all__ = ["LinearClassifier", "LinearClassifierCV", "LinearRegressor", "LinearRegressorCV"]
