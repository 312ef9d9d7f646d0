"""The data sets: real ones from the folder `COMPOPT_DATA`, or generated look-alikes without it.

`COMPOPT_SCALE` (default 1) shrinks the look-alikes, for a quick check that a benchmark runs.
"""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from asv_bench import everyday_data
from compopt.datasets import make_rcv1_like
from compopt.typing import Array, Matrix

RCV1_ROWS = 20242


def is_real() -> bool:
    return bool(os.environ.get("COMPOPT_DATA"))


def is_generated(name: str) -> bool:
    return not is_real() or (name in everyday_data.GENERATED and name not in everyday_data.TABLES)


def origin() -> str:
    """The label that goes on every result."""
    return "real and generated data" if is_real() else "generated look-alikes"


def scaled(size: int, least: int = 200) -> int:
    return min(size, max(least, round(size * float(os.environ.get("COMPOPT_SCALE", 1)))))


def load(name: str) -> tuple[Matrix, Array]:
    """A data set as it is published, X in float64 (C order or CSR) and y with its own labels."""
    if name in _BUNDLED:
        import sklearn.datasets

        X, y = getattr(sklearn.datasets, _BUNDLED[name])(return_X_y=True)
    elif name == "digits":  # one image, from the next 1,500
        images = load("mnist")[0][:1501] / 255
        X, y = images[1:].T, images[0]
    elif name in everyday_data.TABLES and is_real():
        X, y = everyday_data.TABLES[name]()
    elif name in everyday_data.GENERATED:
        X, y = everyday_data.GENERATED[name](int if is_real() else scaled)
    else:
        X, y = _read(Path(os.environ["COMPOPT_DATA"]), name) if is_real() else _LOOK_ALIKES[name]()
    if not sp.issparse(X):
        return np.ascontiguousarray(X, dtype=np.float64), y
    arrays = (
        X.data.astype(float, copy=False),
        X.indices.astype(np.int32, copy=False),
        X.indptr.astype(np.int32),
    )
    return sp.csr_matrix(arrays, shape=X.shape), y


_BUNDLED = {"cancer": "load_breast_cancer", "diabetes": "load_diabetes", "wine": "load_wine"}
_FILES = {
    "rcv1": "rcv1_sample.npz",
    "news20": "news20_tfidf.npz",
    "a9a": "a9a.bz2",
    "mushrooms": "mushrooms.bz2",
    "heart": "heart_scale.bz2",
    "covtype": "covtype.npz",
    "mnist": "mnist_train.npz",
    "diamonds": "diamonds.npz",
    "randhie": "randhie_visits.npz",
}


def _read(folder: Path, name: str) -> tuple[Matrix, Array]:
    path = folder / _FILES[name]
    if path.suffix == ".bz2":
        from sklearn.datasets import load_svmlight_file

        return load_svmlight_file(path)
    with np.load(path) as file:
        if "X" in file:
            return file["X"], file["y"]
        X = sp.csr_matrix((file["data"], file["indices"], file["indptr"]), shape=tuple(file["shape"]))
        rows = slice(RCV1_ROWS if name == "rcv1" else None)
        return X[rows], file["y"][rows]


def _scores(X: Matrix, k: int) -> Array:
    """k standardised linear scores, in which a column's unit plays no part."""
    peaks = abs(X).max(axis=0)
    peaks = peaks.toarray().ravel() if sp.issparse(peaks) else peaks
    scores = X @ (np.random.default_rng(1).standard_normal((X.shape[1], k)) / (peaks + 1e-9)[:, None])
    return (scores - scores.mean(axis=0)) / scores.std(axis=0)


def _classified(X: Matrix, labels: Array | range | list[int]) -> tuple[Matrix, Array]:
    noise = np.random.default_rng(2).gumbel(size=(X.shape[0], len(labels)))
    return X, np.asarray(labels)[np.argmax(2 * _scores(X, len(labels)) + noise, axis=1)]


def _one_hot(n: int, levels: list[int]) -> sp.csr_matrix:
    rng = np.random.default_rng(3)
    blocks = [np.eye(k)[rng.choice(k, n, p=rng.dirichlet(np.ones(k)))] for k in levels]
    return sp.csr_matrix(np.hstack(blocks))


def _table(n: int, measures: int, levels: list[int]) -> Array:
    """Correlated, uncentred measurements in units from 1 to 1000, then dummy-coded factors."""
    rng = np.random.default_rng(4)
    values = (4 + rng.standard_normal((n, measures)) + rng.standard_normal((n, 1))).clip(0)
    return np.hstack([values * np.geomspace(1, 1000, measures), _one_hot(n, levels).toarray()])


def _images(n: int) -> Array:
    rng = np.random.default_rng(6)
    strokes = rng.random((40, 784)) ** 12
    return 255 * (rng.random((n, 40)) ** 4 @ strokes - 0.8).clip(0, 1)


def _prices(X: Array) -> tuple[Array, Array]:
    return X, 4000 + 3500 * _scores(X, 1)[:, 0] + np.random.default_rng(7).normal(0, 1000, len(X))


def _counts(X: Array) -> tuple[Array, Array]:
    return X, np.random.default_rng(8).poisson(np.exp(1 + 0.4 * _scores(X, 1)[:, 0]))


_LOOK_ALIKES = {
    "rcv1": lambda: make_rcv1_like(scaled(RCV1_ROWS), scaled(47236)),
    "news20": lambda: _classified(
        make_rcv1_like(scaled(18846), scaled(75875), words_per_row=165)[0], range(20)
    ),
    "a9a": lambda: _classified(_one_hot(scaled(32561), [9] * 11 + [8] * 3), [-1, 1]),
    "mushrooms": lambda: _classified(_one_hot(scaled(8124), [5] * 14 + [6] * 7), [1, 2]),
    "heart": lambda: _classified(sp.csr_matrix(np.random.default_rng(9).uniform(-1, 1, (270, 13))), [-1, 1]),
    "covtype": lambda: _classified(_table(scaled(581012), 10, [4, 40]), range(1, 8)),
    "mnist": lambda: _classified(_images(scaled(60000)), range(10)),
    "diamonds": lambda: _prices(_table(scaled(53940), 6, [4, 6, 7])),
    "randhie": lambda: _counts(_table(scaled(20186), 8, [4, 4])),
}
