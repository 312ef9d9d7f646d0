import os

import dask.array as da
import numpy as np
import pytest

import compopt
from compopt.prox import L2
from compopt_dask import DaskProblem
from tests.dask.cases import both, chunked, make_data

X, Y = make_data()
SIGNS = np.where(Y == "yes", 1.0, -1.0)
POINT = np.linspace(-1, 1, 12)


def assert_same(problem, X=X, y=Y, **options):
    expected = compopt.LinearProblem(X, y, "logistic", **options).objective(POINT)
    assert problem.objective(POINT) == pytest.approx(expected, rel=1e-12)


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


def test_a_client_is_needed():
    with pytest.raises(RuntimeError, match=r"distributed\.Client"):
        DaskProblem(chunked(X), Y, "logistic")


def test_mismatched_chunks_are_aligned(client):
    weights = np.arange(300.0)
    problem = DaskProblem(
        da.from_array(X, chunks=(90, 5)),
        chunked(Y[:, None], 41),
        "logistic",
        sample_weight=chunked(weights, 300),
    )
    assert_same(problem, sample_weight=weights)


def test_empty_and_weightless_partitions_are_left_out(client):
    weights = changed(np.ones(300), slice(100), 0)
    problem, _ = both(X, Y, "logistic", rows=(0, 100, 0, 199, 1), sample_weight=weights)
    assert repr(problem).startswith("DaskProblem(300 × 12 in 2 partitions")
    assert_same(problem, sample_weight=weights)
    assert compopt.solve(problem.with_prox(L2(0.1)), preconditioning=False, tol=1e-3).converged


def test_chunks_of_unknown_size(client):
    kept = X[:, 0] > 0
    rows, labels = chunked(X)[chunked(kept)], chunked(Y)[chunked(kept)]
    assert_same(DaskProblem(rows, labels, "logistic"), X[kept], Y[kept])
    with pytest.raises(ValueError, match=r"partition \d: X has \d+ rows, but y has length"):
        DaskProblem(rows, chunked(Y), "logistic")
    for labels in (Y[kept], chunked(Y, 150)):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            DaskProblem(rows, labels, "logistic")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            {"X": chunked(changed(X, (75, 3), np.nan))},
            ValueError,
            "partition 1: X holds NaN at row 5, column 3",
        ),
        ({"y": chunked(changed(SIGNS, 299, np.nan))}, ValueError, "partition 2: y holds NaN at row 99"),
        ({"sample_weight": changed(np.ones(300), 70, -1)}, ValueError, "partition 1: .* negative at row 0"),
        ({"sample_weight": np.zeros(300)}, ValueError, "zero in every row"),
        ({"sample_weight": Y == "no", "intercept": True}, ValueError, "only one class has any sample_weight"),
        ({"y": np.ones(300)}, ValueError, "only one class"),
        ({"y": np.repeat([1, 2, 3], [70, 130, 100])}, ValueError, "3 classes"),
        (
            {"y": changed(np.ones(300), slice(70), -1), "loss": "poisson"},
            ValueError,
            "partition 0: .* negative",
        ),
        ({"y": chunked(Y[1:], 100)}, ValueError, "300 rows, but y has length 299"),
        ({"y": chunked(X)}, ValueError, "one value a row"),
        ({"X": chunked(X[:0], 1), "y": Y[:0]}, ValueError, "X is empty"),
        ({"X": chunked(SIGNS)}, ValueError, "rows and columns"),
        ({"X": X}, TypeError, "must be a Dask array"),
        ({"intercept": 1}, TypeError, "intercept"),
    ],
)
def test_bad_input_is_named(client, change, error, message):
    with pytest.raises(error, match=message):
        DaskProblem(**{"X": chunked(X), "y": Y, "loss": "logistic", **change})


def test_libsvm_files_agree_on_width_and_first_index(client, tmp_path):
    """The second file uses neither the first feature nor the last, and has one class."""
    rows = changed(X, (slice(200, None), [0, 11]), 0)
    paths = [tmp_path / "a.svm", tmp_path / "b.svm"]
    for path, part in zip(paths, np.split(np.arange(300), [200]), strict=True):
        lines = (" ".join([str(SIGNS[i]), *(f"{j}:{v}" for j, v in enumerate(rows[i]) if v)]) for i in part)
        path.write_text("\n".join(lines))
    assert_same(DaskProblem.from_files(paths, "logistic"), rows)


def test_files_are_read_on_the_workers(client):
    me = os.getpid()

    def read(path, length):
        assert os.getpid() != me
        rows = slice(int(path), int(path) + length)
        return X[rows], Y[rows], X[rows, 0] ** 2

    problem = DaskProblem.from_files(["0", "150"], "logistic", read=read, length=150)
    assert_same(problem, sample_weight=X[:, 0] ** 2)


@pytest.mark.parametrize(
    ("second", "error", "message"),
    [
        ("b,a,y\n1,2,0\n3,4,1\n", ValueError, "names or order"),
        ("a,y\n1,0\n3,1\n", ValueError, r"partition 1 \(.*b.csv\) has 1 columns"),
        ("a,b,y\n1,2,no\n3,4,yes\n", TypeError, "text for labels"),
        ("a,b,y\n1,nan,0\n3,4,1\n", ValueError, "partition 1.*b.csv"),
        (None, FileNotFoundError, "b.csv"),
    ],
)
def test_a_bad_file_is_named(client, tmp_path, second, error, message):
    (tmp_path / "a.csv").write_text("a,b,y\n1,2,0\n3,4,1\n")
    if second:
        (tmp_path / "b.csv").write_text(second)
    with pytest.raises(error, match=message):
        DaskProblem.from_files([tmp_path / "a.csv", tmp_path / "b.csv"], "logistic")


def test_paths_must_be_a_list(client):
    with pytest.raises(TypeError, match="list of files"):
        DaskProblem.from_files("a.svm", "logistic")
    with pytest.raises(ValueError, match="paths is empty"):
        DaskProblem.from_files([], "logistic")
