"""The relaxed fit: the features that a penalty has chosen, fitted again without it."""

from dataclasses import replace
from typing import Any

import numpy as np

from compopt._members import declared, is_bundled
from compopt.driver import solve
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import on_features_alone
from compopt.prox import ElasticNet, SparseGroupLasso
from compopt.result import Result
from compopt.selection._strength import at_strength


def relaxed(problem: MatrixProblem, result: Result, options: dict[str, Any]) -> Result:
    """Any bounds still hold. With no feature chosen, it is the same fit."""
    features = np.flatnonzero(result.x.reshape(len(result.x), -1).any(axis=1))
    if not len(features):
        return result
    has_bounds = isinstance(problem.prox, ElasticNet | SparseGroupLasso) and is_bundled(problem.prox)
    whole: Any = at_strength(problem, 0.0) if has_bounds else declared(problem).with_prox(None)
    options = {key: value for key, value in options.items() if key != "x0"}
    found = solve(part := on_features_alone(whole, features), **options)
    point = np.zeros(whole.size)
    whole.coefficients(point)[features] = found.x
    point[result.x.size :] = part.join(found.x, found.intercept)[found.x.size :]
    notes = dict(found.options)
    if "unbounded_columns" in notes:
        notes["unbounded_columns"] = features[notes["unbounded_columns"]].tolist()
    return replace(found, x=whole.split(point)[0], options=notes)
