from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, special

from compopt import _archive
from compopt.io import Layout, Model

LAYOUT = Layout(2, ("age", "größe"), "label", 2)
MODEL = Model(np.array([0.5, -2.0]), 0.25, "logistic", LAYOUT, np.array(["né", "yes"]), {"l2": 0.001})
X = np.array([[4.0, 1.0], [0.0, 1.0]])


def assert_same(model, expected):
    assert model.layout == expected.layout
    np.testing.assert_equal(vars(model), vars(expected))


def test_a_stored_file_of_version_1_still_opens():
    model = Model.load(Path(__file__).with_name("model_v1.npz"))
    assert_same(model, MODEL)
    assert model.predict(X).tolist() == ["yes", "né"]


@pytest.mark.parametrize(
    ("changes", "predictions"),
    [
        ({"classes": np.array(["a", "b"], object)}, ["b", "a"]),
        ({"classes": np.array([False, True]), "layout": Layout(2, index_base=0)}, [True, False]),
        ({"loss": "squared", "classes": None}, [0.25, -1.75]),
        ({"loss": "poisson", "classes": None}, pytest.approx(np.exp([0.25, -1.75]))),
        (
            {
                "loss": "multinomial",
                "classes": np.array([3, 5, 9]),
                "x": np.eye(2, 3),
                "intercept": np.arange(3.0),
            },
            [3, 5],
        ),
    ],
)
def test_a_saved_model_predicts_in_the_callers_labels(tmp_path, changes, predictions):
    model = replace(MODEL, **changes)
    model.save(tmp_path / "model")
    loaded = Model.load(tmp_path / "model")
    assert_same(loaded, model)
    assert loaded.predict(X).tolist() == predictions
    assert loaded.predict(sparse.csr_array(X)).tolist() == predictions


def test_probabilities():
    np.testing.assert_allclose(MODEL.probabilities(X)[:, 1], special.expit([0.25, -1.75]))
    with pytest.raises(ValueError, match="no probabilities"):
        replace(MODEL, loss="squared_hinge").probabilities(X)


def test_bad_rows_are_refused():
    with pytest.raises(ValueError, match="has 2 features"):
        MODEL.predict([[1, 2, 3]])
    with pytest.raises(ValueError, match=r"X\[1\] holds NaN"):
        MODEL.predict([[1, 2], [np.nan, 0]])


def test_a_newer_or_inconsistent_file_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    MODEL.save(path)
    fields = _archive.load(path, "model", 1)
    _archive.save(path, "model", 2, fields)
    with pytest.raises(ValueError, match="upgrade compopt"):
        Model.load(path)
    _archive.save(path, "model", 1, fields | {"x": np.ones(3)})
    with pytest.raises(ValueError, match="damaged"):
        Model.load(path)
    np.savez(path, X=X)
    with pytest.raises(ValueError, match="not a compopt model file"):
        Model.load(path)
