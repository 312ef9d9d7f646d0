import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, special

from compopt import _archive
from compopt.io import Layout, Model, read_dataset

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


def test_a_stored_file_of_version_2_still_opens(tmp_path):
    model = Model.load(Path(__file__).with_name("model_v2.npz"))
    (tmp_path / "new.csv").write_text("years;Day;colour;price\n2;03/02/1970;red;1.000 €\n1;;green;\n")
    with pytest.warns(UserWarning, match="filled"):
        data = read_dataset(tmp_path / "new.csv", like=model.layout)
    assert data.X.toarray().tolist() == [[1000, 0, 0, 1, 33], [1500.25, 0, 1, 0, 17]]
    assert model.x.tolist() == [0, 0, 0, 0.5, 0.125] and model.loss_options == {"power": 1.25}
    np.testing.assert_allclose(model.predict(data.X, data.offset), np.exp([3.625, 1.125]) * [2, 1])
    with pytest.raises(ValueError, match="offset 'years'"):
        model.predict(data.X)


def test_a_stored_file_of_version_3_still_opens(tmp_path):
    model = Model.load(Path(__file__).with_name("model_v3.npz"))
    (tmp_path / "new.csv").write_text("Parcel,,Paid\nload,fragile,\n2 kg,x,1\n4 kg,,2\nTotal,,3\n")
    with pytest.warns(UserWarning, match="line 5.*Total"):
        data = read_dataset(tmp_path / "new.csv", like=model.layout)
    assert data.layout.columns == ("Parcel load", "Parcel fragile=(blank)", "Parcel fragile=x")
    assert model.predict(data.X).tolist() == [12, 9] and model.layout.recipe.sheet == "Data"


@pytest.mark.parametrize("outputs", [(), (3,)])
def test_sparse_coefficients_are_stored_sparsely(tmp_path, outputs):
    x = np.zeros((100_000, *outputs))
    x[[7, 99_999]] = 2.0
    Model(x, 1.0, "squared", Layout(len(x))).save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 2000
    model = Model.load(tmp_path / "model")
    rows = sparse.csr_array(([1.0, 5.0, 3.0], [7, 8, 99_999], [0, 2, 2, 3]), (3, len(x)))
    np.testing.assert_array_equal(model.margins(rows), rows @ x + 1)
    assert "x" not in vars(model)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).x, x)
    model.x[8] = 1
    assert (model.margins(rows)[0] == 8).all()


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
    fields = _archive.load(path, "model", 3)
    _archive.save(path, "model", 4, fields)
    with pytest.raises(ValueError, match="upgrade compopt"):
        Model.load(path)
    _archive.save(path, "model", 3, fields | {"x": np.ones(3)})
    with pytest.raises(ValueError, match="damaged"):
        Model.load(path)
    np.savez(path, X=X)
    with pytest.raises(ValueError, match="not a compopt model file"):
        Model.load(path)


def test_a_subclass_may_override_margins_without_an_offset():
    class Shifted(Model):
        def margins(self, X):
            return super().margins(X) + 1

    assert Shifted(np.array([2.0]), 0.0, "squared", Layout(1)).predict([[3.0]]).tolist() == [7.0]
