"""What a release pickled still loads, and is whole.

Cython pickles a `cdef` class with a checksum of its fields, so a change to them fails here. Mend the class,
with a `__reduce__` and a way to read the old state: never make the files again.

stored/pickles-b196ae4.zip has one pickle for each object, and the .json file beside it what that release
said of them. Both were made in a built checkout of commit b196ae4, with stored/pickles.py copied into it:

    python -c "from tests.stored.pickles import store; store('b196ae4')"

They are ordinary pickles, except that arrays are rebuilt through NumPy's public names.
"""

import copy
import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import compopt
from tests.stored.pickles import FITS, X, lasso, record

pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.InconsistentVersionWarning")
STORED = Path(__file__).with_name("stored")
EXPECTED = json.loads((STORED / "pickles-b196ae4.json").read_text(encoding="utf-8"))
with zipfile.ZipFile(STORED / "pickles-b196ae4.zip") as archive:
    PICKLES = {name: archive.read(name) for name in archive.namelist()}


def load(name):
    return pickle.loads(PICKLES[name])


def assert_holds(found, expected, where):
    """A later version may have more attributes and parameters, but none fewer."""
    if isinstance(expected, dict):
        assert expected.keys() <= found.keys(), where
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-13, nan_ok=True), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("name", EXPECTED)
def test_it_is_whole(name):
    thing = load(name)
    for one in (thing, copy.deepcopy(thing), pickle.loads(pickle.dumps(thing))):
        assert_holds(record(one, name), EXPECTED[name], name)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("prepare", [clone, copy.copy])
def test_an_estimator_fits_again(name, prepare):
    _, y, offset = FITS[name]
    model = prepare(load(name)).fit(X, y, offset=offset)
    for key in ("coef_", "intercept_"):
        np.testing.assert_allclose(getattr(model, key), EXPECTED[name][key], atol=1e-3)
    assert getattr(model, "strength_", None) == EXPECTED[name].get("strength_")


@pytest.mark.parametrize("name", [name for name in FITS if "warm_start" in EXPECTED[name]])
def test_an_estimator_starts_warm(name):
    _, y, offset = FITS[name]
    assert load(name).set_params(warm_start=True, tol=1e-4).fit(X, y, offset=offset).n_iter_ == 0


def test_a_solve_starts_from_a_result():
    stored = load("Result")
    result = compopt.solve(lasso(), x0=stored, tol=1e-4)
    assert (result.converged, result.n_epochs) == (True, 0)
    assert result.objective == pytest.approx(stored.objective)


def test_no_private_module_of_another_library_is_named():
    assert PICKLES.keys() == EXPECTED.keys()
    assert not re.findall(rb"(?:numpy|scipy|sklearn)\.[\w.]+", b" ".join(PICKLES.values()))
