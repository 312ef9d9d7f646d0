"""scikit-learn estimators over `solve` and `cross_validate`."""

from compopt.errors import ConvergenceWarning, import_extra

import_extra("sklearn", "sklearn")

# So that a filter on either warning catches ours. The base is added here, as `import compopt` must not need
# scikit-learn; and catching warnings to issue them again would not be safe in threads.
_theirs = import_extra("sklearn.exceptions", "sklearn").ConvergenceWarning
ConvergenceWarning.__bases__ = (ConvergenceWarning.__bases__[0], _theirs)

from compopt.estimators._cross_validated import LinearClassifierCV, LinearRegressorCV  # noqa: E402
from compopt.estimators._margin import MarginEstimator, MarginEstimatorCV  # noqa: E402
from compopt.estimators._single import LinearClassifier, LinearRegressor  # noqa: E402

__all__ = [
    "LinearClassifier",
    "LinearClassifierCV",
    "LinearRegressor",
    "LinearRegressorCV",
    "MarginEstimator",
    "MarginEstimatorCV",
]
