"""Standard errors, against statsmodels on the real tables that it ships, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

from compopt.estimators import LinearClassifier, LinearRegressor, LinearRegressorCV
from compopt.loss import NegativeBinomial, Tweedie
from compopt.prox import L1, MCP, ElasticNet, GroupLasso, NonNegative

TABLE = sm.datasets.fair.load_pandas().data.iloc[::8].reset_index(drop=True)
FRAME = TABLE[["age", "educ", "religious"]].astype({"religious": "category"})
DESIGN = sm.add_constant(pd.get_dummies(FRAME, drop_first=True, dtype=float))
N, CLUSTERS = len(TABLE), TABLE.occupation * 10 + TABLE.occupation_husb
WEIGHTS, OFFSET = 1.0 + np.arange(N) % 3, np.cos(np.arange(N)) / 5
EXACT, LOG = {"l2": 0, "tol": 1e-13}, sm.families.links.Log()
FAMILIES = {
    "squared": ("squared", sm.families.Gaussian(), TABLE.yrs_married),
    "logistic": ("logistic", sm.families.Binomial(), 1.0 * (TABLE.affairs > 0)),
    "binomial": ("binomial", sm.families.Binomial(), TABLE.rate_marriage / 5),
    "poisson": ("poisson", sm.families.Poisson(), TABLE.children.round()),
    "gamma": ("gamma", sm.families.Gamma(LOG), TABLE.yrs_married),
    "tweedie": (Tweedie(1.4), sm.families.Tweedie(LOG, 1.4), TABLE.affairs),
    "negative binomial": (
        NegativeBinomial(2),
        sm.families.NegativeBinomial(alpha=0.5),
        TABLE.children.round(),
    ),
}
KINDS = {
    "model": ({}, {}),
    "robust": ({"covariance": "robust"}, {"cov_type": "HC0"}),
    "clustered": (
        {"clusters": CLUSTERS.astype(str)},
        {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}},
    ),
}
Y = TABLE.yrs_married


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "rows", [{}, {"sample_weight": WEIGHTS, "offset": OFFSET}], ids=["plain", "weighted"]
)
def test_against_statsmodels(family, kind, rows):
    (loss, theirs, y), (ours, how) = FAMILIES[family], KINDS[kind]
    model = (LinearClassifier if loss == "logistic" else LinearRegressor)(
        loss, standardize=bool(rows), **EXACT
    )
    table = model.fit(FRAME, y, **rows).coef_table(FRAME, y, **ours, **rows)
    glm = sm.GLM(y, DESIGN, theirs, offset=rows.get("offset"), var_weights=rows.get("sample_weight"))
    fit = glm.fit(tol=1e-13, **how)
    assert list(table.index) == ["intercept", "age", "educ", "religious=2", "religious=3", "religious=4"]
    assert list(table) == ["coef", "std_error", "z", "p_value", "lower", "upper"]
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()])
    np.testing.assert_allclose(table, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_two_classes_under_the_softmax_have_half_the_logistic_errors(kind):
    y = TABLE.affairs > 0
    joint, plain = (
        LinearClassifier(loss, **EXACT).fit(FRAME, y).coef_table(FRAME, y, **KINDS[kind][0])
        for loss in ("multinomial", "logistic")
    )
    np.testing.assert_allclose(2 * joint.xs(True).iloc[:, :2], plain.iloc[:, :2], rtol=1e-4)


@pytest.mark.parametrize("kind", ["model", "robust"])
def test_three_classes(kind):
    y, (ours, how) = np.digitize(TABLE.rate_marriage, [4, 5]), KINDS[kind]
    table = LinearClassifier(**EXACT).fit(FRAME, y).coef_table(FRAME, y, **ours)
    fit = sm.MNLogit(y, DESIGN.to_numpy()).fit(disp=0, **how)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(6))
    np.testing.assert_allclose(table.coef, centring @ fit.params.T.ravel(), atol=1e-5)
    np.testing.assert_allclose(
        table.std_error**2, np.diag(centring @ fit.cov_params() @ centring.T), rtol=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_several_targets_are_so_many_regressions(kind):
    targets, how = TABLE[["yrs_married", "affairs"]], KINDS[kind][0]
    table = LinearRegressor(**EXACT).fit(FRAME, targets).coef_table(FRAME, targets, **how)
    alone = LinearRegressor(**EXACT).fit(FRAME, TABLE.affairs).coef_table(FRAME, TABLE.affairs, **how)
    np.testing.assert_allclose(table.loc[1], alone, rtol=1e-5)


def test_losses_that_are_no_likelihood():
    model, X = LinearRegressor("huber", **EXACT).fit(FRAME, Y), DESIGN.to_numpy()
    residuals = (Y - model.predict(FRAME)).to_numpy()
    slopes, inside = residuals.clip(-1, 1), np.abs(residuals) < 1
    inverse = np.linalg.inv(X[inside].T @ X[inside])
    robust, plain = (
        model.coef_table(FRAME, Y, covariance=kind).std_error ** 2 for kind in ("robust", "model")
    )
    np.testing.assert_allclose(robust, np.diag(inverse @ (X.T * slopes**2) @ X @ inverse))
    np.testing.assert_allclose(plain, slopes @ slopes / (N - 6) / inside.mean() * np.diag(inverse))
    y = np.digitize(Y, [5, 15])
    assert LinearClassifier("squared_hinge").fit(FRAME, y).coef_table(FRAME, y).std_error.loc[2].gt(0).all()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_ridge(form, standardize):
    X, weights = DESIGN.to_numpy(), np.array([1, 0, 2, 1, 1.0])
    model = LinearRegressor(prox=ElasticNet(0, 0.3, weights), standardize=standardize, tol=1e-13)
    table = model.fit(given := form(X[:, 1:]), Y).coef_table(given, Y)
    ridge = N * 0.3 * np.append(0, weights) * (X.var(axis=0) if standardize else 1)
    hat = np.linalg.solve(X.T @ X + np.diag(ridge), X.T)
    dispersion = np.sum((Y - X @ hat @ Y) ** 2) / (N - np.trace(hat @ X))
    np.testing.assert_allclose(table.std_error**2, dispersion * np.diag(hat @ hat.T), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_not_identified_is_marked(kind):
    wide, how = FRAME.assign(months=12 * FRAME.age, nothing=0.0, out=OFFSET), KINDS[kind][0]
    model = LinearRegressor(prox=L1(0, {"out": np.inf}), tol=1e-13)
    table = model.fit(wide, Y).coef_table(wide, Y, **how)
    marked = ["age", "months", "nothing", "out"]
    assert table.loc[marked].iloc[:, 1:].isna().all(axis=None)
    expected = LinearRegressor(**EXACT).fit(FRAME, Y).coef_table(FRAME, Y, **how)
    np.testing.assert_allclose(table.drop(marked), expected.drop("age"), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_an_exact_fit_has_no_error(scale):
    y = scale * (DESIGN @ np.arange(1, 7))
    assert LinearRegressor(l2=0).fit(FRAME, y).coef_table(FRAME, y).std_error.max() < 1e-9 * scale


def test_what_would_grow_for_ever_is_marked():
    y = TABLE.children.round() * (TABLE.religious != 4)
    with pytest.warns(UserWarning, match="no minimiser"):
        errors = LinearRegressor("poisson", l2=0).fit(FRAME, y).coef_table(FRAME, y).std_error
    assert list(errors.index[errors.isna()]) == ["religious=4"]


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (LinearRegressor(l1=0.1), "selects"),
        (LinearRegressor(prox=MCP(0.1)), "selects"),
        (LinearRegressor(prox=GroupLasso(0.1, [[0, 1]])), "selects"),
        (LinearRegressorCV(prox="l1", n_strengths=3, cv=2), "selects"),
        (LinearRegressorCV(prox="l1", n_strengths=3, cv=2, relax=True), "selected"),
        (LinearRegressor(prox=NonNegative()), "bounds"),
        (LinearRegressor("quantile", l2=0.1, tol=1e-3), "not smooth"),
        (LinearClassifier(class_weight="balanced"), "class_weight"),
    ],
)
def test_it_refuses_and_says_why(model, reason):
    with pytest.raises(ValueError, match=reason):
        model.fit(FRAME, y := 1.0 * (Y > 9)).coef_table(FRAME, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "robst"}, "Did you mean 'robust'"),
        ({"clusters": np.ones(N)}, "one cluster"),
        ({"clusters": np.where(np.arange(N) == 3, np.nan, 1)}, "clusters holds NaN at row 3"),
        ({"sample_weight": WEIGHTS}, "parameters of the fit"),
        ({"offset": OFFSET}, "parameters of the fit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        LinearRegressor().fit(FRAME, Y).coef_table(FRAME, Y, **options)
