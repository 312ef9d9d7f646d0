"""Makes the stored pickles, and says what is recorded of each. tests/test_pickles.py tells how to run it."""

import io
import json
import operator
import pickle
import zipfile
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator

import compopt
from compopt import loss, prox
from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV

# By formula, since NumPy does not promise its random streams.
TABLE = np.sin(3 * np.arange(30.0 * 6).reshape(30, 6) ** 2)
X, OFFSETS = TABLE[:, :4] * [1, 2, 0.5, 4], TABLE[:, 3:] ** 3
Y = X @ [1, -0.5, 0, 0] + TABLE[:, 4]
COUNTS, NAMES = np.round(np.exp(Y / 2)), np.array(["low", "mid", "high"])[np.digitize(Y, [-0.5, 0.5])]
GROUPS = [[0, 3], [1, 2]]
SHORT = {"strengths": [10, 0.1, 0.03, 0.001], "cv": 3, "tol": 1e-10}


class OwnLoss(compopt.Loss):
    """A user's class is pickled with the layout of its compiled base."""

    def __init__(self, scale):
        self.scale = self.smoothness = scale

    def value(self, z, y):
        return self.scale * (z - y) ** 2 / 2

    def derivative(self, z, y):
        return self.scale * (z - y)


class OwnProx(compopt.Prox):
    def __init__(self, strength):
        self.strength = strength

    def __call__(self, x):
        return self.strength * np.square(x).sum() / 2

    def prox(self, z, step):
        return z / (1 + step * self.strength)


#: For each estimator: how to make it, and its y and offset.
FITS = {
    "classifier": (lambda: LinearClassifier(l1=0.02, class_weight={True: 2}, tol=1e-10), Y > 0, None),
    "classifier-multinomial": (lambda: LinearClassifier(l2=0.1, standardize=True, tol=1e-10), NAMES, OFFSETS),
    "classifier-against-the-rest": (
        lambda: LinearClassifier("squared_hinge", l2=0.1, tol=1e-10),
        NAMES,
        None,
    ),
    "classifier-cv": (
        lambda: LinearClassifierCV(scoring="neg_log_loss", **SHORT),
        NAMES,
        None,
    ),
    "regressor-poisson": (
        lambda: LinearRegressor("poisson", l1=0.02, standardize=True, tol=1e-10),
        COUNTS,
        OFFSETS[:, 0],
    ),
    "regressor-groups": (
        lambda: LinearRegressor(loss.Huber(0.7), prox.GroupLasso(0.1, GROUPS), tol=1e-10),
        Y,
        None,
    ),
    "regressor-targets": (lambda: LinearRegressor(l2=0.1, tol=1e-10), np.column_stack([Y, COUNTS]), None),
    "regressor-cv": (
        lambda: LinearRegressorCV(prox=prox.GroupLasso(1, GROUPS), standardize=True, **SHORT),
        Y,
        OFFSETS[:, 0],
    ),
    "regressor-cv-own": (lambda: LinearRegressorCV(OwnLoss(2.0), OwnProx(0.5), **SHORT), Y, None),
}


def lasso():
    return compopt.LinearProblem(X, Y, "squared", prox.L1(0.1), intercept=True)


def objects():
    weights = [1, 0, 2, 0.5]
    grouped = {"weights": [2, 0.5], "l2": 0.3, "nonnegative": True}
    parts = [
        *(loss.Binomial(), loss.Gamma(), loss.Hinge(), loss.Logistic(), loss.Multinomial(), loss.Poisson()),
        *(loss.SmoothHinge(), loss.Squared(), loss.SquaredHinge(), loss.Huber(0.7), loss.Quantile(0.8)),
        *(loss.NegativeBinomial(2.5), loss.Tweedie(1.3), OwnLoss(2.0)),
        *(prox.L1(0.3, weights), prox.L2(0.4), prox.ElasticNet(0.3, 0.2, weights, -0.5, [1, 2, 3, 0.25])),
        *(prox.Box([-1, 0, -2, 0], 0.5), prox.NonNegative(), prox.MCP(0.6, 2.5), prox.SCAD(0.4, 4.5)),
        *(prox.GroupLasso(0.3, GROUPS, **grouped), prox.SparseGroupLasso(0.1, 0.3, GROUPS, **grouped)),
        *(prox.L1Ball(1.5), prox.L2Ball(0.8), prox.Simplex(2.0), prox.Slope([0.8, 0.4, 0.2, 0.1])),
        *(prox.NuclearNorm(0.6), prox.TotalVariation(0.3), OwnProx(0.5)),
    ]
    found = {type(part).__name__: part for part in parts}
    assert {*loss.__all__, *prox.__all__} - set(found) == {"Loss", "Prox", "SeparableForm"}
    return {
        **found,
        "Multitask": compopt.LinearProblem(X, OFFSETS, "squared").loss,
        "Result": compopt.solve(lasso(), tol=1e-10, seed=0),
        "PathResult": compopt.path(lasso(), n_strengths=3, seed=0),
        "CVResult": compopt.cross_validate(lasso(), keep_predictions=True, **SHORT),
        **{name: make().fit(X, y, offset=offset) for name, (make, y, offset) in FITS.items()},
    }


def attributes(thing):
    """The public data, compiled fields and properties too."""
    found = {name: getattr(thing, name) for name in dir(thing) if name[0] != "_"}
    return {name: value for name, value in found.items() if not callable(value) or is_part(value)}


def is_part(thing):
    return isinstance(thing, compopt.Loss | compopt.Prox)


def of_loss(one):
    k = one.n_outputs(np.arange(3))
    z = 2 * (TABLE[:3, 0] if k == 1 else TABLE[:3, :k])
    y = np.array([1.0, -1, 1] if "Hinge" in repr(one) or isinstance(one, loss.Logistic) else [1, 0.25, 0.5])
    y = np.arange(3.0) if k > 1 else y
    return {"value()": one.value(z, y), "derivative()": one.derivative(z, y), "predict()": one.predict(z)}


def of_prox(one):
    z = np.array([1.5, -0.9, 0.7, 2.5])
    x = one.prox(z.reshape(2, 2) if isinstance(one, prox.NuclearNorm) else z, 0.8)
    return {"prox()": x, "value()": one(x)}


def of_estimator(model, name):
    _, y, offset = FITS[name]
    methods = [one for one in ("predict", "predict_proba", "decision_function") if hasattr(model, one)]
    return {
        **{key: value for key, value in vars(model).items() if key[0] != "_"},
        **{f"{method}()": getattr(model, method)(X, offset)[:4] for method in methods},
        "predict() with no offset": model.predict(X[:4]),
        "score()": model.score(X, y, offset=offset),
        "get_params()": model.get_params(),
    }


def record(thing, name=None):
    """What a user can see of an object, as JSON can hold it."""
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    if isinstance(thing, list | tuple):
        return [record(item) for item in thing]
    if isinstance(thing, dict):
        return {str(key): record(value) for key, value in thing.items()}
    if thing is None or isinstance(thing, str | int | float):
        return thing
    seen = of_estimator(thing, name) if isinstance(thing, BaseEstimator) else attributes(thing)
    if name is None:  # within another object, a summary will do
        seen = {"x": thing.x} if isinstance(thing, compopt.Result) else {}
    elif is_part(thing):
        seen |= of_loss(thing) if isinstance(thing, compopt.Loss) else of_prox(thing)
    if " at 0x" not in (text := repr(thing)):
        seen["repr()"] = "".join(text.split())  # scikit-learn chooses where lines break
    return record({**seen, "type()": type(thing).__name__})


class Pickler(pickle.Pickler):
    """Names none of NumPy's private modules, which move between its versions."""

    def reducer_override(self, thing):
        if isinstance(thing, np.generic):
            return operator.getitem, (np.array(thing), ())
        if type(thing) is np.ndarray:
            return np.ndarray, (0,), thing.__reduce__()[2]
        return NotImplemented


def store(release):
    stem, made = Path(__file__).with_name(f"pickles-{release}"), objects()
    with zipfile.ZipFile(f"{stem}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for name, thing in made.items():
            Pickler(buffer := io.BytesIO(), protocol=4).dump(thing)
            archive.writestr(name, buffer.getvalue())
    lines = [f"{json.dumps(name)}: {json.dumps(record(thing, name))}" for name, thing in made.items()]
    Path(f"{stem}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
