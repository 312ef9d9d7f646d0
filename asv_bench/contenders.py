"""How each library is called. A fit takes a case, a tolerance and threads, and gives (x, intercept).

One with work that should not count gives (seconds, processor seconds, (x, intercept)).
"""

import importlib
import importlib.util
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import compopt
from asv_bench import adelie_peer, r_peers
from asv_bench.problems import MCP_GAMMA, Case

Solution = tuple[Any, Any]
Timed = tuple[float, float, Solution]
Fit = Callable[[Case, float | None, int], Solution | Timed]

# Only the tolerance and the time limit may stop a peer.
_ENDLESS = 100_000
# liblinear and snapml penalise the intercept. A constant column this large makes the penalty negligible.
_INTERCEPT_SCALING = 100.0


def fit_compopt(
    case: Case, tol: float | None, threads: int, seed: int = 0, solver: str | None = None
) -> Solution:
    """Default options, except those that are given. `threads` is ignored: compopt picks its own."""
    given = {"seed": seed, "tol": tol, "solver": solver}
    options = {name: value for name, value in given.items() if value is not None}
    if case.is_path:
        found = compopt.path(case.problem(), case.l1, **options)
        return [result.x for result in found.results], found.intercepts
    result = compopt.solve(case.problem(), **options)
    return result.x, result.intercept


def timed(work: Callable[[], Solution | Timed]) -> Timed:
    start, cpu_start = time.perf_counter(), _cpu_seconds()
    outcome = work()
    return (
        outcome if len(outcome) == 3 else (time.perf_counter() - start, _cpu_seconds() - cpu_start, outcome)
    )


def _cpu_seconds() -> float:
    # While an interval timer runs, time.process_time moves only at the kernel's ticks.
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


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


def _centred(fit: Callable[..., Any], case: Case, tol: float, threads: int) -> Solution:
    """Gives an intercept to a function that fits least squares without one, at each of some strengths."""
    means, mean = (case.X.mean(axis=0), case.y.mean()) if case.intercept else (np.zeros(case.X.shape[1]), 0.0)
    x = fit(np.subtract(case.X, means, order="F"), case.y - mean, np.atleast_1d(case.l1), tol)
    x = x if case.is_path else x[0]
    return x, mean - x @ means


def _lasso_path(X: Any, y: Any, strengths: Any, tol: float) -> Any:
    from sklearn.linear_model import lasso_path

    return lasso_path(X, y, alphas=strengths, tol=tol, max_iter=_ENDLESS)[1].T


def _lars(X: Any, y: Any, strengths: Any, tol: float) -> Any:
    from sklearn.linear_model import lars_path

    kinks, _, x = lars_path(X, y, method="lasso", alpha_min=strengths.min(), max_iter=_ENDLESS)
    place = np.interp(-strengths, -kinks, np.arange(len(kinks)))
    before = np.minimum(place.astype(int), len(kinks) - 2)
    return x.T[before] + (place - before)[:, None] * (x.T[before + 1] - x.T[before])


def _linear_svc(case: Case, tol: float, threads: int) -> Solution:
    from sklearn.svm import LinearSVC

    C = 1 / (len(case.y) * case.l2)
    return _solution(
        LinearSVC(C=C, loss=case.loss, dual=True, tol=tol, fit_intercept=False, max_iter=_ENDLESS), case
    )


def _nnls(case: Case, tol: float, threads: int) -> Solution:
    from scipy.optimize import nnls

    return nnls(case.X, case.y, maxiter=_ENDLESS)[0], 0.0


def _glum(case: Case, tol: float, threads: int) -> Solution:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    families = {"logistic": "binomial", "squared": "normal", "tweedie": TweedieDistribution(1.5)}
    total, family = case.l1 + case.l2, families.get(case.loss, case.loss)
    model = GeneralizedLinearRegressor(
        family=family, alpha=total, l1_ratio=case.l1 / total, fit_intercept=case.intercept, gradient_tol=tol
    )
    model.fit(case.X, (case.y > 0).astype(float) if case.loss == "logistic" else case.y)
    return model.coef_, model.intercept_


def _sortedl1(case: Case, tol: float, threads: int) -> Solution:
    from sortedl1 import Slope

    return _solution(Slope(lam=case.sequence, alpha=case.l1, fit_intercept=case.intercept, tol=tol), case)


def _multicore(dual: bool, case: Case, tol: float, threads: int) -> Timed:
    """Its own copy of the data is not timed. Its dual solver of logistic regression has one thread."""
    from liblinear import liblinearutil

    kind = {"logistic": (0, 7), "squared_hinge": (2, 1), "hinge": (3, 3)}[case.loss][dual]
    kind = {"logistic": 6, "squared_hinge": 5}[case.loss] if case.l1 else kind
    flags = f"-q -s {kind} -c {1 / (len(case.y) * (case.l1 or case.l2))} -e {tol}" + f" -m {threads}" * (
        kind != 7
    )
    copy = liblinearutil.problem(case.y, case.X)

    def train() -> Solution:
        model = liblinearutil.train(copy, liblinearutil.parameter(flags))
        return np.ctypeslib.as_array(model.w, case.X.shape[1:]) * model.label[0], 0.0

    return timed(train)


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


def _skglm_models(case: Case, tol: float, threads: int) -> Solution:
    import skglm

    common = {"tol": tol, "max_iter": _ENDLESS}
    if case.mcp:
        return _solution(
            skglm.MCPRegression(case.l1, MCP_GAMMA, fit_intercept=case.intercept, **common), case
        )
    if case.loss == "cox":  # it has no warm start
        return [skglm.CoxEstimator(l1, 1.0, **common).fit(case.X, case.y).coef_ for l1 in case.l1], 0.0
    model, X = skglm.MultiTaskLasso(warm_start=True, fit_intercept=False, **common), np.asfortranarray(case.X)
    means, mean = (X.mean(axis=0), case.y.mean(axis=0)) if case.intercept else (np.zeros(X.shape[1]), 0.0)
    X, y = X - means, case.y - mean
    x = np.array([model.set_params(alpha=l1).fit(X, y).coef_.T.copy() for l1 in case.l1])
    return x, mean - means @ x


def _highs(case: Case, tol: float, threads: int) -> Solution:
    from sklearn.linear_model import QuantileRegressor

    return _solution(QuantileRegressor(alpha=case.l1, fit_intercept=case.intercept), case)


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
    path_intercepts: bool = False
    suits: Callable[[Case], bool] = lambda case: True

    def accepts(self, case: Case) -> bool:
        return (
            importlib.util.find_spec(self.module.partition(".")[0]) is not None
            and case.loss in self.losses.split()
            and case.penalty in self.penalties.split()
            and (not case.is_path or (self.paths and (self.path_intercepts or not case.intercept)))
            and self.suits(case)
        )

    def prepare(self, case: Case) -> None:
        """Import and compile before forking, so that this is done once and not in every process."""
        importlib.import_module(self.module)
        if self.module == "skglm":
            self.fit(case.thinned(300), 1e-4, 1)


def _hessian_is_small(case: Case) -> bool:
    return case.X.shape[1] * (len(np.unique(case.y)) if case.loss == "multinomial" else 1) <= 4000


def _is_dense(case: Case) -> bool:
    return not sp.issparse(case.X)


def _suits_liblinear(case: Case) -> bool:
    return sp.issparse(case.X) and not case.intercept


def _scikit(label: str, fit: Any, losses: str, penalties: str, **more: Any) -> Peer:
    return Peer(f"scikit-learn {label}", "sklearn.linear_model", fit, losses, penalties, **more)


_SMOOTH = "logistic multinomial poisson"
_CYANURE = "logistic multinomial squared"
_DENSE_PATHS: dict[str, Any] = {"paths": True, "path_intercepts": True, "parallel": True}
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
        suits=_is_dense,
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
        suits=_is_dense,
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
    "lasso-path": _scikit(
        "lasso_path", partial(_centred, _lasso_path), "squared", "l1", suits=_is_dense, **_DENSE_PATHS
    ),
    "lars": _scikit("LARS", partial(_centred, _lars), "squared", "l1", suits=_is_dense, **_DENSE_PATHS),
    "linear-svc": Peer(
        "scikit-learn liblinear, dual",
        "sklearn.svm",
        _linear_svc,
        "hinge squared_hinge",
        "l2",
        suits=_suits_liblinear,
    ),
    "skglm-models": Peer(
        "skglm",
        "skglm",
        _skglm_models,
        "squared tasks cox",
        "l1 groups mcp",
        paths=True,
        path_intercepts=True,
        suits=lambda case: case.mcp or case.loss != "squared",
    ),
    "highs": _scikit("HiGHS", _highs, "quantile", "l1"),
    "nnls": Peer("SciPy nnls", "scipy.optimize", _nnls, "squared", "nonnegative", suits=_is_dense),
    "adelie": Peer(
        "adelie",
        "asv_bench.adelie_peer",
        adelie_peer.fit,
        "logistic squared tasks cox",
        "l1 groups",
        suits=lambda case: adelie_peer.interpreter() is not None,
        **_DENSE_PATHS,
    ),
    "glmnet": Peer(
        "glmnet",
        "asv_bench.r_peers",
        r_peers.glmnet,
        " ".join(r_peers.FAMILIES),
        "l1",
        suits=lambda case: case.is_path and r_peers.has("glmnet"),
        paths=True,
        path_intercepts=True,
    ),
    "quantreg": Peer(
        "quantreg",
        "asv_bench.r_peers",
        r_peers.quantreg,
        "decile",
        "l2",
        suits=lambda case: not case.l2 and case.intercept and r_peers.has("quantreg"),
    ),
    "glum": Peer(
        "glum",
        "glum",
        _glum,
        "logistic squared poisson gamma tweedie",
        "l1 l2 enet",
        True,
        suits=_hessian_is_small,
    ),
    "sortedl1": Peer("sortedl1", "sortedl1", _sortedl1, "squared", "slope", parallel=True),
    **{
        f"multicore-{form}": Peer(
            f"multi-core LIBLINEAR, {form}",
            "liblinear.liblinearutil",
            partial(_multicore, form == "dual"),
            "logistic squared_hinge" + " hinge" * (form == "dual"),
            "l2" + " l1" * (form == "primal"),
            parallel=True,
            suits=_suits_liblinear,
        )
        for form in ("primal", "dual")
    },
}
