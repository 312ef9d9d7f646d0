"""How each library is called. A fit takes a case, a tolerance and threads, and gives (x, intercept)."""

import importlib
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import compopt
from asv_bench.problems import Case

Solution = tuple[Any, Any]
Fit = Callable[[Case, float | None, int], Solution]

# Only the tolerance and the time limit may stop a peer.
_ENDLESS = 100_000
# liblinear and snapml penalise the intercept. A constant column this large makes the penalty negligible.
_INTERCEPT_SCALING = 100.0


def fit_compopt(case: Case, tol: float | None, threads: int, seed: int = 0) -> Solution:
    """Default options, except a tolerance if one is given. `threads` is ignored: compopt picks its own."""
    options = {"seed": seed} if tol is None else {"seed": seed, "tol": tol}
    if case.is_path:
        problem = compopt.LinearProblem(case.X, case.y, case.loss, compopt.prox.L1(1.0))
        return [result.x for result in compopt.path(problem, case.l1, **options).results], 0.0
    result = compopt.solve(case.problem(), **options)
    return result.x, result.intercept


def _solution(model: Any, case: Case) -> Solution:
    model.fit(case.X, case.y)
    x = np.squeeze(model.coef_)
    return x if len(x) == case.X.shape[1] else x.T, np.squeeze(model.intercept_) if case.intercept else 0.0


def _sklearn(solver: str, case: Case, tol: float, threads: int, dual: bool = False) -> Solution:
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    common = {"solver": solver, "tol": tol, "max_iter": _ENDLESS, "fit_intercept": case.intercept}
    if case.loss == "poisson":
        return _solution(PoissonRegressor(alpha=case.l2, **common), case)
    total = case.l1 + case.l2
    penalty = {"C": 1 / (len(case.y) * total), "l1_ratio": case.l1 / total}
    scaling = _INTERCEPT_SCALING if case.intercept else 1.0
    model = LogisticRegression(dual=dual, intercept_scaling=scaling, random_state=0, **penalty, **common)
    return _solution(model, case)


def _ridge(solver: str, case: Case, tol: float, threads: int) -> Solution:
    from sklearn.linear_model import Ridge

    alpha = len(case.y) * case.l2
    return _solution(
        Ridge(alpha, solver=solver, tol=tol, max_iter=_ENDLESS, fit_intercept=case.intercept), case
    )


def _coordinate(gram: bool, case: Case, tol: float, threads: int) -> Solution:
    from sklearn.linear_model import ElasticNet, lasso_path

    common = {"tol": tol, "max_iter": _ENDLESS, "precompute": gram}
    if case.is_path:
        return lasso_path(case.X, case.y, alphas=case.l1, **common)[1].T, 0.0
    total = case.l1 + case.l2
    return _solution(
        ElasticNet(total, l1_ratio=case.l1 / total, fit_intercept=case.intercept, **common), case
    )


def _cyanure(solver: str, case: Case, tol: float, threads: int) -> Solution:
    from cyanure.estimators import Classifier, Regression

    estimator = Regression if case.loss == "squared" else partial(Classifier, loss="logistic")
    model = estimator(
        penalty="l1" if case.l1 else "l2",
        lambda_1=case.l1 or case.l2,
        fit_intercept=case.intercept,
        solver=solver,
        tol=tol,
        duality_gap_interval=3,
        max_iter=5000,  # it allocates a log of this length
        n_threads=threads,
        verbose=False,
    )
    return _solution(model, case)


def _skglm(case: Case, tol: float, threads: int) -> Solution:
    import skglm

    common = {"tol": tol, "max_iter": _ENDLESS, "fit_intercept": case.intercept}
    if case.is_path and case.loss == "squared":
        return skglm.Lasso(**common).path(case.X.tocsc(), case.y, case.l1)[1].T, 0.0
    if case.is_path:
        model, columns = skglm.SparseLogisticRegression(warm_start=True, **common), case.X.tocsc()
        return [model.set_params(alpha=l1).fit(columns, case.y).coef_[0].copy() for l1 in case.l1], 0.0
    total = case.l1 + case.l2
    if case.loss == "logistic":
        return _solution(skglm.SparseLogisticRegression(total, case.l1 / total, **common), case)
    model = skglm.ElasticNet(total, case.l1 / total, **common) if case.l2 else skglm.Lasso(total, **common)
    return _solution(model, case)


def _celer(case: Case, tol: float, threads: int) -> Solution:
    import celer

    n, common = len(case.y), {"tol": tol, "max_iter": 1000}
    if case.is_path:
        kind, alphas = ("lasso", case.l1) if case.loss == "squared" else ("logreg", n * case.l1)
        found = celer.celer_path(case.X.tocsc(), case.y, kind, alphas=alphas, prune=1, use_PN=True, **common)
        return found[1].T, 0.0
    if case.loss == "logistic":
        return _solution(celer.LogisticRegression(C=1 / (n * case.l1), **common), case)
    return _solution(celer.Lasso(case.l1, fit_intercept=case.intercept, **common), case)


def _snapml(case: Case, tol: float, threads: int) -> Solution:
    import snapml

    model = (snapml.LinearRegression if case.loss == "squared" else snapml.LogisticRegression)(
        penalty="l1" if case.l1 else "l2",
        regularizer=len(case.y) * (case.l1 or case.l2),
        dual=not case.l1,
        fit_intercept=case.intercept,
        intercept_scaling=_INTERCEPT_SCALING if case.intercept else 1.0,
        tol=tol,
        max_iter=_ENDLESS,
        n_jobs=threads,
    )
    return _solution(model, case)


@dataclass(frozen=True)
class Peer:
    label: str
    module: str
    fit: Any
    #: Which losses and penalties it has.
    losses: str
    penalties: str
    #: Whether it has parallel code, so that a second thread could halve its time.
    parallel: bool = False
    paths: bool = False
    suits: Callable[[Case], bool] = lambda case: True

    def accepts(self, case: Case) -> bool:
        penalty = "l2" if not np.any(case.l1) else "enet" if case.l2 else "l1"
        return (
            importlib.util.find_spec(self.module.partition(".")[0]) is not None
            and case.loss in self.losses.split()
            and penalty in self.penalties.split()
            and (self.paths or not case.is_path)
            and self.suits(case)
        )

    def prepare(self, case: Case) -> None:
        """Import and compile before forking, so that this is done once and not in every process."""
        importlib.import_module(self.module)
        if self.module == "skglm":
            self.fit(case.thinned(300), 1e-4, 1)


def _hessian_is_small(case: Case) -> bool:
    return case.X.shape[1] * (len(np.unique(case.y)) if case.loss == "multinomial" else 1) <= 4000


def _scikit(label: str, fit: Any, losses: str, penalties: str, **more: Any) -> Peer:
    return Peer(f"scikit-learn {label}", "sklearn.linear_model", fit, losses, penalties, **more)


_SMOOTH = "logistic multinomial poisson"
_CYANURE = "logistic multinomial squared"
PEERS = {
    "liblinear": _scikit("liblinear", partial(_sklearn, "liblinear"), "logistic", "l1 l2"),
    "liblinear-dual": _scikit("liblinear, dual", partial(_sklearn, "liblinear", dual=True), "logistic", "l2"),
    "newton-cholesky": _scikit(
        "Newton-Cholesky",
        partial(_sklearn, "newton-cholesky"),
        _SMOOTH,
        "l2",
        parallel=True,
        suits=_hessian_is_small,
    ),
    "newton-cg": _scikit(
        "Newton-CG", partial(_sklearn, "newton-cg"), "logistic multinomial", "l2", parallel=True
    ),
    "lbfgs": _scikit("L-BFGS", partial(_sklearn, "lbfgs"), _SMOOTH, "l2", parallel=True),
    "saga": _scikit("SAGA", partial(_sklearn, "saga"), "logistic multinomial", "l1 l2 enet"),
    "ridge-lsqr": _scikit("LSQR", partial(_ridge, "lsqr"), "squared", "l2", parallel=True),
    "ridge-cg": _scikit("CG", partial(_ridge, "sparse_cg"), "squared", "l2", parallel=True),
    "ridge-cholesky": _scikit(
        "Cholesky",
        partial(_ridge, "cholesky"),
        "squared",
        "l2",
        parallel=True,
        suits=lambda case: not sp.issparse(case.X),
    ),
    "coordinate": _scikit(
        "coordinate descent", partial(_coordinate, False), "squared", "l1 enet", paths=True
    ),
    "coordinate-gram": _scikit(
        "coordinate descent, Gram",
        partial(_coordinate, True),
        "squared",
        "l1 enet",
        parallel=True,
        suits=lambda case: not sp.issparse(case.X),
    ),
    "cyanure-auto": Peer(
        "cyanure auto", "cyanure.estimators", partial(_cyanure, "auto"), _CYANURE, "l1 l2", True
    ),
    "cyanure-svrg": Peer(
        "cyanure SVRG", "cyanure.estimators", partial(_cyanure, "svrg"), _CYANURE, "l1 l2", True
    ),
    "snapml": Peer("snapml", "snapml", _snapml, "logistic squared", "l1 l2", parallel=True),
    "celer": Peer(
        "celer",
        "celer",
        _celer,
        "logistic squared",
        "l1",
        paths=True,
        suits=lambda case: case.loss == "squared" or not case.intercept,
    ),
    "skglm": Peer("skglm", "skglm", _skglm, "logistic squared", "l1 enet", paths=True),
}
