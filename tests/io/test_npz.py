import numpy as np
import pytest
from scipy import sparse

from compopt.io import Layout, read, read_dataset

DENSE = {"X": np.array([[1, 0, 2], [0, 3, 0]], np.uint8), "y": [1, 2]}
SPARSE = {"data": [1, 2, 3], "indices": [0, 2, 1], "indptr": [0, 2, 3], "shape": [2, 3], "y": [1, 2]}


@pytest.fixture
def write(tmp_path):
    def write(arrays):
        np.savez_compressed(tmp_path / "data.npz", **arrays)
        return tmp_path / "data.npz"

    return write


@pytest.mark.parametrize("arrays", [DENSE, SPARSE, DENSE | {"y": [[1], [2]]}])
def test_both_layouts_are_read_as_floats(write, arrays):
    X, y = read(write(arrays))
    assert X.dtype == np.float64 and sparse.issparse(X) == ("indptr" in arrays)
    assert sparse.csr_array(X).toarray().tolist() == DENSE["X"].tolist()
    assert y.tolist() == [1, 2]


def test_single_precision_is_kept(write):
    assert read(write(DENSE | {"X": np.ones((2, 3), np.float32)}))[0].dtype == np.float32


def test_columns_are_matched_by_name(write):
    assert read_dataset(write(DENSE | {"columns": list("abc")})).layout == Layout(3, ("a", "b", "c"))
    X, y = read(write({"X": DENSE["X"], "columns": list("abc")}), like=Layout(2, ("C", "a")))
    assert (X.tolist(), y) == ([[2, 1], [0, 0]], None)
    with pytest.raises(ValueError, match="3 columns, where 2 are expected"):
        read(write(DENSE), like=Layout(2))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (DENSE | {"y": np.array([1, None])}, "pickled"),
        (DENSE | {"y": [1]}, "2 rows"),
        (DENSE | {"X": [1, 2]}, "must be a matrix"),
        (DENSE | {"X": [["a"], ["b"]]}, "real numbers"),
        (DENSE | {"columns": ["a"]}, "3 columns"),
        ({"X": DENSE["X"]}, "no array named 'y'"),
        ({"features": DENSE["X"]}, "needs the array 'X'.*features"),
        (SPARSE | {"indices": [0, 3, 1]}, "outside"),
        (SPARSE | {"indices": [0, -1, 1]}, "outside"),
        (SPARSE | {"indices": [0, 0.5, 1]}, "integers"),
        (SPARSE | {"indptr": [0, 9, 3]}, "must rise"),
        (SPARSE | {"data": [1]}, "same size"),
        (SPARSE | {"shape": [10**12, 3]}, "describes 2 rows"),
        (SPARSE | {"shape": [2, 10**12]}, "max_features"),
        (SPARSE | {"format": b"csc"}, "tocsr"),
    ],
)
def test_a_fault_is_named(write, arrays, message):
    with pytest.raises(ValueError, match=message):
        read(write(arrays))


def test_size_and_damage(write):
    path = write(DENSE)
    with pytest.raises(ValueError, match="max_bytes"):
        read(path, max_bytes=100)
    with pytest.raises(ValueError, match="`target` is for tables"):
        read(path, target="y")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_real_archives(data_folder):
    assert read(data_folder / "rcv1_sample.npz")[0].shape == (23_749, 47_236)
    assert len(read_dataset(data_folder / "diamonds.npz").layout.columns) == 23
