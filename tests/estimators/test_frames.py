"""Frames with factors, and formulas, against dummies that pandas makes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import compopt
from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.io import read_dataset
from compopt.matrix import Categorical
from compopt.prox import L1, L2, ElasticNet, GroupLasso

rng = np.random.default_rng(0)
N = 200
FRAME = pd.DataFrame(
    {
        "town": rng.choice(["York", "Bath", "Ely"], N),
        "age": rng.uniform(20, 70, N),
        "band": pd.Categorical(rng.choice([2, 10, 30], N)),
        "owner": rng.random(N) < 0.4,
    }
)
NAMES = ["town=Bath", "town=Ely", "town=York", "age", "band=10", "band=2", "band=30", "owner"]
DUMMIES = pd.get_dummies(FRAME, prefix_sep="=")[NAMES].astype(float)
Y = DUMMIES.to_numpy() @ [1, 0, -1, 0.05, 0, 0.5, 0, 1] + rng.standard_normal(N)
TIGHT = {"tol": 1e-12}


def as_polars(frame):
    polars = pytest.importorskip("polars")
    columns = {name: list(map(str, one)) if name == "band" else one.tolist() for name, one in frame.items()}
    return polars.DataFrame(columns, schema_overrides={"band": polars.Enum(["2", "10", "30"])})


FORMS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype({"town": object, "age": object, "owner": "boolean"}),
    "sparse": lambda frame: frame.astype({"owner": pd.SparseDtype(bool, False)}),
    "polars": as_polars,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_penalised_factor_keeps_all_its_levels(form):
    frame = FORMS[form](FRAME)
    ours, plain = (LinearRegressor(l1=0.01, l2=0.1, **TIGHT).fit(X, Y) for X in (frame, DUMMIES))
    assert ours.feature_names_ == NAMES and list(ours.feature_names_in_) == list(FRAME)
    np.testing.assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(frame), plain.predict(DUMMIES), atol=1e-5)
    problem = compopt.LinearProblem(frame, Y, "squared", ElasticNet(0.01, 0.1), intercept=True)
    assert problem.feature_names == NAMES
    np.testing.assert_array_equal(problem.X.toarray(), DUMMIES)


def test_the_reader_codes_alike():
    data, problem = (
        read_dataset(FRAME.assign(y=Y), target="y"),
        compopt.LinearProblem(FRAME, Y, "squared", L2(1)),
    )
    assert data.layout.recipe.feature_names == problem.feature_names
    np.testing.assert_array_equal(scipy.sparse.csr_array(data.X).toarray(), problem.X.toarray())


def test_factors_stay_as_codes():
    assert isinstance(compopt.LinearProblem(FRAME[["town", "band"]], Y, "squared").matrix, Categorical)


@pytest.mark.parametrize("form", ["pandas", "polars"])
@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        ({"l2": 0}, ["town=Bath", "band=2"]),
        ({"l2": 0, "fit_intercept": False}, ["band=2"]),
        ({"prox": L1(0.01, {"band": 0})}, ["band=2"]),
        ({"prox": "non_negative"}, []),
    ],
)
def test_an_unpenalised_factor_drops_its_first_level(form, options, dropped):
    model = LinearRegressor(**options, **TIGHT).fit(FORMS[form](FRAME), Y)
    kept = DUMMIES.drop(columns=dropped)
    assert model.feature_names_ == list(kept)
    if isinstance(options.get("prox"), L1):
        options = {"prox": L1(0.01, [not name.startswith("band") for name in kept])}
    expected = LinearRegressor(**options, **TIGHT).fit(kept, Y).predict(kept)
    np.testing.assert_allclose(model.predict(FORMS[form](FRAME)), expected, atol=1e-4)


def test_columns_and_levels_go_by_name():
    model = pickle.loads(pickle.dumps(LinearClassifier().fit(FRAME, np.digitize(Y, [2, 3.5]))))
    rows = (FRAME.town != "Bath").to_numpy()
    other = FRAME[rows].iloc[:, ::-1].assign(spare=1, band=lambda one: one.band.astype(float))
    other["town"] = pd.Categorical(other.town.str.upper(), ["YORK", "never", "ELY"])
    np.testing.assert_array_equal(model.predict_proba(other), model.predict_proba(FRAME)[rows])
    np.testing.assert_array_equal(model.predict(as_polars(FRAME)), model.predict(FRAME))


def test_an_unseen_level_warns_and_counts_as_none():
    model = LinearRegressor().fit(FRAME, Y)
    with pytest.warns(UserWarning, match=r"\['Hull'\] in column 'town'"):
        found = model.predict(FRAME.assign(town="Hull"))
    np.testing.assert_allclose(found, DUMMIES.iloc[:, 3:] @ model.coef_[3:] + model.intercept_)


def test_a_fit_to_numbers_reads_a_category_as_numbers():
    """As does any estimator that was pickled before there were factors."""
    frame = FRAME[["age", "band"]]
    model = LinearRegressor().fit(frame.astype(float), Y)
    del model._compopt_coding
    np.testing.assert_allclose(model.predict(frame), frame.astype(float) @ model.coef_ + model.intercept_)


def changed(column, value):
    frame = FRAME.astype({column: object} if isinstance(value, str) else {})
    frame.loc[7, column] = value
    return frame


@pytest.mark.parametrize("formula", [None, "town + age + band"])
@pytest.mark.parametrize(
    ("column", "value"), [("town", None), ("band", np.nan), ("age", np.nan), ("age", np.inf), ("age", "old")]
)
def test_bad_input_is_named_and_changes_nothing(formula, column, value):
    model = LinearRegressor(formula=formula).fit(FRAME, Y)
    before = dict(vars(model))
    for call in (lambda X: model.fit(X, Y), model.predict):
        with pytest.raises(ValueError, match=f"at row 7, column .*'{column}'"):
            call(changed(column, value))
    assert vars(model).keys() == before.keys() and all(vars(model)[key] is before[key] for key in before)


def test_other_faults():
    model, numbers = LinearRegressor().fit(FRAME, Y), LinearRegressor().fit(FRAME[["age"]], Y)
    for call, kind, message in [
        (lambda: model.predict(FRAME.drop(columns="age")), ValueError, r"lacks the columns \['age'\]"),
        (lambda: model.predict(DUMMIES.to_numpy()), TypeError, "must be a data frame"),
        (lambda: model.fit(FRAME.iloc[:, [0, 0]], Y), ValueError, "more than one column named 'town'"),
        (lambda: model.fit(FRAME.assign(day=pd.Timestamp(0)), Y), TypeError, "column 'day'"),
        (
            lambda: model.fit(FRAME, np.where(np.arange(N) == 7, np.nan, Y)),
            ValueError,
            "y holds NaN at row 7",
        ),
        (lambda: numbers.predict(changed("age", np.nan)[["age"]]), ValueError, "row 7.*'age'"),
        (lambda: numbers.fit(changed("age", np.nan)[["age"]], Y), ValueError, "row 7.*'age'"),
        (lambda: LinearRegressor(prox=L1(1, {"twon": 0})).fit(FRAME, Y), ValueError, "Did you mean 'town'"),
        (lambda: LinearRegressor(prox=L1(1, {"a": 0})).fit(np.eye(N), Y), ValueError, "must be a data frame"),
        (lambda: LinearRegressor(formula="age ~ town").fit(FRAME, Y), ValueError, "right-hand side"),
        (lambda: LinearRegressor(formula="height").fit(FRAME, Y), ValueError, "height"),
        (lambda: LinearRegressor(formula="age").fit(np.eye(N), Y), TypeError, "data frame"),
    ]:
        with pytest.raises(kind, match=message):
            call()


@pytest.mark.parametrize("standardize", [False, "penalty"])
def test_names_in_a_penalty(standardize):
    weights = pd.Series({"owner": np.inf, "band": 2, "age": 0, "town": 1})
    named = ElasticNet(0.01, 0.01, weights, {"town=York": 0, "town": -0.1}, {"age": 0.01})
    plain = ElasticNet(
        0.01,
        0.01,
        [1, 1, 1, 0, 2, 2, 2],
        [-0.1, -0.1, 0, *[-np.inf] * 4],
        [*[np.inf] * 3, 0.01, *[np.inf] * 3],
    )
    ours = LinearRegressor(prox=pickle.loads(pickle.dumps(named)), standardize=standardize, **TIGHT).fit(
        FRAME, Y
    )
    expected = LinearRegressor(prox=plain, standardize=standardize, **TIGHT).fit(DUMMIES.iloc[:, :-1], Y)
    np.testing.assert_allclose(ours.coef_, [*expected.coef_, 0], atol=1e-5)


def test_names_in_groups():
    named = pickle.loads(pickle.dumps(GroupLasso(1.0, ["town", ("age", "owner")], weights="sqrt_size")))
    model = LinearRegressor(prox=named, **TIGHT).set_params(prox__strength=0.05).fit(FRAME, Y)
    plain = GroupLasso(0.05, [[0, 1, 2], [3, 6]], weights="sqrt_size")
    expected = LinearRegressor(prox=plain, **TIGHT).fit(DUMMIES.drop(columns="band=2"), Y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    found = compopt.path(compopt.LinearProblem(FRAME, Y, "squared", named, intercept=True), [0.05], **TIGHT)
    np.testing.assert_allclose(found.coefficients[0], expected.coef_, atol=1e-5)
    with pytest.raises(ValueError, match="must be a data frame"):
        named(np.ones(8))
    with pytest.raises(ValueError, match=r"groups names \['town'\]"):
        compopt.LinearProblem(DUMMIES, Y, "squared", named)


def test_a_warning_gives_names():
    with pytest.warns(compopt.ConvergenceWarning, match="separable by column 'town=Ely'"):
        LinearRegressor("poisson", l2=0).fit(FRAME, (Y > 2) * (FRAME.town != "Ely"))


@pytest.mark.parametrize("form", ["pandas", "polars"])
def test_a_formula(form):
    formulas = pytest.importorskip("statsmodels.formula.api")
    text, frame = "bs(age, df=4) + town * owner", FORMS[form](FRAME)
    model = pickle.loads(pickle.dumps(LinearRegressor(l2=0, formula=text, **TIGHT).fit(frame, Y)))
    expected = formulas.ols(f"y ~ {text}", FRAME.assign(y=Y)).fit().fittedvalues
    np.testing.assert_allclose(model.predict(frame[:5]), expected[:5], atol=1e-6)
    model.set_params(l2=None, prox=L1(1e-4, {"town:owner": np.inf})).fit(frame, Y)
    assert [":" in name for name in model.feature_names_] == list(model.coef_ == 0)
    with pytest.warns(Warning, match="Hull"):
        model.predict(FRAME.assign(town="Hull"))


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_formula_reads_a_column_as_it_first_did(kind):
    model = LinearRegressor(formula="band + age").fit(FRAME, Y)
    np.testing.assert_allclose(model.predict(FRAME.astype({"band": kind, "age": str})), model.predict(FRAME))


def test_a_formula_with_no_intercept_keeps_every_level():
    model = LinearRegressor(l2=0, fit_intercept=False, formula="town").fit(FRAME, Y)
    np.testing.assert_allclose(model.coef_, pd.Series(Y).groupby(FRAME.town).mean())


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize("formula", [None, "town + age"])
def test_a_scorer_is_given_rows_of_the_frame(formula):
    def scorer(model, X, y):
        assert list(X) == list(FRAME)
        return -np.mean((model.predict(X) - y) ** 2) / 2

    options = {"prox": L1(1, {"town": 0}), "n_strengths": 3, "cv": 2, "formula": formula}
    own, plain = (LinearRegressorCV(**options, scoring=one).fit(FRAME, Y) for one in (scorer, None))
    np.testing.assert_allclose(own.cv_result_.scores, plain.cv_result_.scores)
    again = LinearRegressor(prox=own.prox_, formula=formula).fit(FRAME, Y)
    np.testing.assert_allclose(again.coef_, own.coef_, atol=1e-3)


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize(
    "model",
    [LinearClassifier(l1=0.01), LinearClassifierCV(prox="l1", strengths=[0.01], cv=2)],
    ids=["one", "CV"],
)
@pytest.mark.parametrize("classes", [2, 3])
def test_a_pickle_is_about_the_size_of_the_non_zeros(model, classes):
    X = scipy.sparse.csr_array((np.ones(60), (np.arange(60), np.arange(60) % 6 * 9000)), (60, 100_000))
    stored = pickle.dumps(model.fit(X, np.arange(60) % classes))
    assert model.coef_.any() and len(stored) < 6000
    for other in (pickle.loads(stored), copy.copy(model), copy.deepcopy(model)):
        np.testing.assert_array_equal(other.coef_, model.coef_, strict=True)
        np.testing.assert_array_equal(other.results_[0].x, model.results_[0].x, strict=True)
        np.testing.assert_array_equal(other.predict_proba(X), model.predict_proba(X))


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize("name", ["formula", "refit", "relax", "feature_names_", "coef_table"])
def test_a_subclass_keeps_its_own_attribute(name):
    class Own(LinearRegressorCV):
        def __init__(self):
            super().__init__(n_strengths=2, cv=2)
            setattr(self, name, "mine")

    later = {f"_compopt_{name}", "_compopt_current"}
    older = Own.__new__(Own)  # as a release would have pickled it
    older.__setstate__({key: value for key, value in vars(Own()).items() if key not in later})
    method = type("Method", (LinearRegressorCV,), {name: lambda self: "mine"})(n_strengths=2, cv=2)
    expected = LinearRegressorCV(n_strengths=2, cv=2).fit(FRAME, Y).coef_
    for model in (Own(), older, method):
        np.testing.assert_array_equal(model.fit(FRAME, Y).coef_, expected)
        assert (getattr(model, name)() if model is method else getattr(model, name)) == "mine"


def test_a_formula_names_the_cell_that_it_cannot_use():
    unknown = FRAME.assign(owner=FRAME.owner.astype("boolean").mask(FRAME.index == 7))
    with pytest.raises(ValueError, match="missing value at row 7, column 'owner'"):
        LinearRegressor(formula="age + owner").fit(unknown, Y)
    with pytest.raises(ValueError, match="inf at row 7, column 'age'"), np.errstate(invalid="ignore"):
        LinearRegressor(formula="center(age)").fit(changed("age", np.inf).astype({"age": float}), Y)
    with pytest.raises(TypeError, match="column 'day'"):
        LinearRegressor(formula="age + day").fit(FRAME.assign(day=pd.Timestamp(0)), Y)


def test_a_date_in_a_polars_frame_is_named_at_prediction():
    polars = pytest.importorskip("polars")
    frame = as_polars(FRAME).with_columns(owner=polars.col("owner").cast(int))
    with pytest.raises(TypeError, match="column 'age'"):
        LinearRegressor().fit(frame, Y).predict(frame.with_columns(age=polars.datetime(2020, 1, 1)))
