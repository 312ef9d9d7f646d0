import subprocess
import sys

import pandas as pd
import pytest
from sklearn.datasets import make_classification
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.prox import L1, L2

# The short grids only save time.
SHORT = {"n_strengths": 2, "min_ratio": 1e-3, "cv": 2}
ESTIMATORS = [LinearClassifier(), LinearRegressor(), LinearClassifierCV(**SHORT), LinearRegressorCV(**SHORT)]


@parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_feature_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_parallel_search_over_a_pipeline(estimator):
    X, y = make_classification(60, 4, random_state=0)
    X = pd.DataFrame(X, columns=list("abcd"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), estimator)
    grid = {f"{pipeline.steps[1][0]}__prox": [L1(10.0), L2(0.01)]}
    serial, parallel = (
        GridSearchCV(pipeline, grid, cv=2, n_jobs=n_jobs, error_score="raise").fit(X, y) for n_jobs in (1, 2)
    )
    assert parallel.cv_results_["mean_test_score"] == pytest.approx(serial.cv_results_["mean_test_score"])
    assert len(set(parallel.cv_results_["mean_test_score"])) == 2  # each prox reached its fit
    assert list(parallel.best_estimator_[-1].feature_names_in_) == list("abcd")


def test_only_the_estimators_need_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
import compopt
problem = compopt.LinearProblem([[1], [2], [3], [4]], [1, 2, 3, 4], "squared", compopt.prox.L1(1))
print(compopt.cross_validate(problem, [10, 0.01], cv=2).best_strength)
import compopt.estimators
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout == "0.01\n"
    assert done.stderr.splitlines()[-1].endswith("install compopt with its 'sklearn' extra")
