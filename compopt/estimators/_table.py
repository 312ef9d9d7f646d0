"""`coef_table`: a fit's coefficients and their standard errors, as a data frame."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from compopt._checks import check_column
from compopt._inference import refusal, standard_errors
from compopt._members import declared
from compopt._parallel.threads import hold_cores, usable_threads
from compopt.errors import import_extra, unknown_name
from compopt.problem import LinearProblem
from compopt.problem._parts import term_of
from compopt.result import Result
from compopt.run import Run
from compopt.typing import Floats, Indices

COVARIANCES = ("model", "robust")
#: The standard errors on each side of a 95% interval.
REACH = float(ndtri(0.975))
INTERCEPT = "intercept"
#: The objective on the given rows must be that of the fit to this share, which allows for single precision.
SAME = 1e-6


def is_robust(covariance: str, clusters: Any) -> bool:
    if not isinstance(covariance, str) or covariance not in COVARIANCES:
        raise ValueError(unknown_name("covariance", str(covariance), COVARIANCES))
    return covariance == "robust" or clusters is not None


def number_clusters(clusters: Any, n: int, weights: Floats | None) -> Indices:
    codes = import_extra("pandas", "tables").factorize(check_column("clusters", clusters, n))[0]
    if (codes < 0).any():
        raise ValueError(f"clusters has a missing value at row {codes.argmin()}")
    if not np.ptp(codes if weights is None else codes[weights > 0]):
        raise ValueError("clusters puts all the rows in one cluster, and clustered errors need two or more")
    return codes


def _errors(problem: Any, result: Result, total: float, run: Run, **how: Any) -> Floats:
    if reason := refusal(problem):
        raise ValueError(f"there are no valid standard errors: {reason}")
    snapshot = problem.snapshot(problem.join(result.x, result.intercept), run)
    # All that is left of an exact fit's objective is rounding, which its gap allows for.
    slack = SAME * abs(result.objective) + (result.gap or 0) + declared(problem).rounding(snapshot)
    if not abs(snapshot.objective - result.objective) <= slack:
        raise ValueError(
            "standard errors need the X, y, sample_weight, offset and parameters of the fit, but these give "
            f"an objective of {snapshot.objective:.9g} in place of {result.objective:.9g}"
        )
    return standard_errors(problem, result, total, run, **how)


def coefficient_table(
    problems: Sequence[Any],
    results: Sequence[Result],
    names: Sequence[Hashable],
    classes: Any,
    total: float,
    **how: Any,
) -> Any:
    """For problems that make up one model. `how` is for `standard_errors`."""
    pandas, first = import_extra("pandas", "tables"), problems[0]
    with hold_cores():
        run = Run(n_threads=usable_threads())
        errors = np.hstack([_errors(*fit, total, run, **how) for fit in zip(problems, results, strict=True)])
    coef = np.column_stack([result.x for result in results])
    if first.has_intercept:
        coef = np.vstack([np.hstack([result.intercept for result in results]), coef])
        errors, names = np.roll(errors, 1, axis=0), [INTERCEPT, *names]
    if isinstance(first, LinearProblem) and term_of(first).is_softmax:
        coef -= coef.mean(axis=1, keepdims=True)
    index = pandas.Index(names, name="feature")
    if (k := coef.shape[1]) > 1:
        outputs = (
            pandas.RangeIndex(k, name="target") if classes is None else pandas.Index(classes, name="class")
        )
        index = pandas.MultiIndex.from_product([outputs, index])
    coef, errors = coef.T.ravel(), errors.T.ravel()
    with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
        z = coef / errors
    columns = {"coef": coef, "std_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
    return pandas.DataFrame(columns | {"lower": coef - REACH * errors, "upper": coef + REACH * errors}, index)
