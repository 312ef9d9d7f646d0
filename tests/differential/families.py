"""The kinds of random problem. Each takes a generator, and gives a `Trial`."""

import numpy as np
import scipy.sparse

from compopt import prox as p
from tests.differential.composite import sums
from tests.differential.crossed import crossed, far_starts, folds, paths, third_parties
from tests.differential.losses import LOSSES
from tests.differential.models import concave, kinked, several_targets, survival
from tests.differential.oracle import fit, is_unbounded
from tests.differential.planting import PENALTIES, SPARSE, plant
from tests.differential.tame import tame
from tests.differential.trial import LOSSLESS, Trial

SCALAR = [name for name in LOSSES if name != "multinomial"]
COUNTS = ["poisson", "negative_binomial", "tweedie"]
#: Least squares twice, since it has routes of its own.
COMMON = ["squared", "squared", "logistic", "poisson", "huber", "gamma"]
#: `(n, d, density, the size to vary)` at which the code changes its route. Each is tried one to either side.
THRESHOLDS = {
    "the fewest features for a working set": (450, 200, 1, "d"),
    "a panel of columns": (600, 256, 0.1, "d"),
    "the room in a working set": (150, 800, 0.3, "d"),
    "the largest Hessian": (300, 2500, 0.02, "d"),
    "the largest Hessian, with no penalty": (5200, 2500, 0.002, "d"),
    "a panel of rows, and the power iteration's sample": (256, 30, 1, "n"),
    "a block of margins": (1024, 20, 1, "n"),
    "the sample for the constant fit": (2000, 15, 1, "n"),
    "threads on columns": (1000, 50, 1, "n"),
    "threads on rows": (2000, 50, 1, "n"),
    "a slice of a snapshot": (65536, 4, 1, "n"),
    "a Gram matrix by pairs or by BLAS": (400, 80, 0.24, "d"),
    "three entries a column": (300, 1200, 0.01, "d"),
    "the row space": (120, 240, 1, "d"),
    "coordinate descent's first working set": (250, 100, 1, "d"),
}


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _size(rng, least, most):
    return int(np.exp(rng.uniform(np.log(least), np.log(most + 1))))


def _trial(rng, X, loss, *, signal=None, k=3, intercept=None):
    """Targets that depend on the columns of `signal`, X by default, and the problem's options."""
    signal, k = X if signal is None else signal, k if loss == "multinomial" else 1
    n, d = signal.shape
    z = (
        (signal - signal.mean(axis=0))
        / (signal.std(axis=0) + 1e-300)
        @ rng.standard_normal((d, k))
        / np.sqrt(d)
    )
    weights = rng.choice([0.0, 1, 2, 30], n) if rng.random() < 0.2 else np.ones(n)
    weights[: k + 1] = 1  # these rows hold one of each class
    offset = rng.standard_normal((n, k)) / 2 if rng.random() < 0.1 else None
    intercept = rng.random() < 0.7 if intercept is None else intercept
    y = LOSSES[loss].draw(rng, z)
    return Trial(X, y, loss, intercept, weights, offset, storage=_pick(rng, LOSSLESS))


def _smooth(rng, trial, ridge=0.3):
    """Complete a trial with a ridge, which has this chance, or with no penalty."""
    l2 = 10 ** rng.uniform(-8, 0) if rng.random() < ridge else 0.0
    best = fit(trial, l2)
    trial.unbounded = is_unbounded(trial, trial.X[:, :0] if l2 else trial.X)
    trial.witness, trial.exact = (best.x, best.c), best.exact and trial.unbounded is False
    if l2:
        trial.prox, trial.penalty, trial.leeway = p.L2(l2), lambda x: l2 * np.sum(x**2) / 2, l2**-0.5
    elif trial.intercept and rng.random() < 0.15:
        trial.options["standardize"] = True
    if trial.loss == "squared":
        trial.leeway = best.leeway
    return trial


def _idle(rng, n, d, density, factor=0.0):
    if density < 1:
        return scipy.sparse.random_array(
            (n, d),
            density=density,
            format="csc",
            rng=rng,
            data_sampler=lambda size: rng.standard_normal(size),
        )
    return scipy.sparse.csc_array(rng.standard_normal((n, d)) + factor * rng.standard_normal((n, 1)))


def _planted(rng, n, d, density, kinds=None):
    # With too few rows or entries, the idle columns' rounding would open unpenalised directions.
    kinds = kinds or (PENALTIES if n >= 2 * d and n * density >= 8 else PENALTIES[:-2])
    used, factor = min(_size(rng, 2, 25), n // 3, d - 1), _pick(rng, [0, 0, 3])
    X = _idle(rng, n, d, density, factor)
    core = X[:, :used].toarray() if density >= 0.1 else _idle(rng, n, used, 0.2).toarray()
    trial = plant(rng, _trial(rng, core, _pick(rng, [*SCALAR, "squared"])), X[:, used:], _pick(rng, kinds))
    if scipy.sparse.issparse(trial.X):
        trial.X, trial.storage = (trial.X.toarray(), trial.storage) if density >= 0.1 else (trial.X, "csr")
    return trial


def large_counts(rng):
    """Groups of counts whose means differ by many orders."""
    n, groups, intercept = _size(rng, 40, 400), rng.integers(2, 6), rng.random() < 0.7
    group, others = np.arange(n) % groups, rng.standard_normal((n, rng.integers(3)))
    X = np.column_stack([np.eye(groups)[group][:, int(intercept) :], others])
    trial = _trial(rng, X, _pick(rng, ["poisson", "poisson", *COUNTS]), intercept=intercept)
    means = 10 ** np.append(rng.uniform(3, 10), rng.uniform(0, _pick(rng, [2, 8]), groups - 1))
    means = rng.permutation(means)[group] * np.exp(others.sum(axis=1) / 5)
    trial.y = (np.ceil(means) if rng.random() < 0.3 else rng.poisson(means)).astype(float)
    return _smooth(rng, trial)


def large_targets(rng):
    """Targets far from zero, in large units, with a gross outlier, or fitted almost exactly."""
    X = rng.standard_normal((_size(rng, 30, 400), _size(rng, 1, 12)))
    trial = _trial(rng, X, _pick(rng, ["squared", "squared", "huber"]))
    y, large = trial.y, 10 ** rng.uniform(3, 11)
    outlier = large * (np.arange(len(y)) == 0)
    trial.y = _pick(rng, [y + large, y * large, y + outlier, y + large * X[:, 0], X.sum(axis=1)])
    return _smooth(rng, trial)


def collinear(rng):
    """Columns that differ by very little, with the signal in their differences."""
    signal = rng.standard_normal((_size(rng, 40, 400), _size(rng, 2, 12)))
    d = signal.shape[1]
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = signal * np.geomspace(1, 10 ** -rng.uniform(2, 11), d) @ rotation
    if rng.random() < 0.5:
        X = np.column_stack([signal[:, :-1], signal[:, 0] + 10 ** -rng.uniform(2, 11) * signal[:, -1]])
    return _smooth(rng, _trial(rng, X, _pick(rng, [*COMMON, "multinomial"]), signal=signal))


def polynomial(rng):
    """Raw powers of a year, an age or a fraction."""
    first, last, degree = _pick(rng, [(1990, 2020, 5), (18, 90, 8), (0, 1, 11), (-9, -3, 10)])
    t = rng.uniform(first, last, _size(rng, 31, 300))
    t = t.round() if last - first > 20 else t
    X = t[:, None] ** np.arange(1, rng.integers(2, degree + 1) + 1)
    signal = np.sin((t[:, None] - first) / (last - first) * rng.uniform(2, 9))
    return _smooth(rng, _trial(rng, X, _pick(rng, COMMON), signal=signal, intercept=True), ridge=0.2)


def timestamps(rng):
    """A start and an end, with the signal in the duration, among ordinary columns."""
    n = _size(rng, 60, 400)
    others, duration = rng.standard_normal((n, _size(rng, 1, 8))), rng.exponential(10, n)
    start = _pick(rng, [0, 1.7e9, 1.7e12]) + rng.uniform(0, 10 ** rng.uniform(3, 9), n)
    X, signal = np.column_stack([start, start + duration, others]), np.column_stack([duration, others])
    trial = _smooth(rng, _trial(rng, X, _pick(rng, COMMON), signal=signal, intercept=True))
    if trial.prox is None and trial.unbounded is False and rng.random() < 0.6:
        # A ball that holds the best fit changes nothing, but for the route.
        radius = float(np.abs(trial.witness[0]).sum()) * rng.uniform(1.1, 5) + 1e-9
        trial.prox, trial.violation = p.L1Ball(radius), lambda x: np.abs(x).sum() / radius - 1
        trial.options = {}
    return trial


def separation(rng):
    """A group whose rows are all of one class, or all zero counts; or all but one, for a near miss."""
    n, loss = _size(rng, 40, 400), _pick(rng, ["logistic", "logistic", "binomial", "multinomial", *COUNTS])
    others = rng.integers(-20, 21, (n, _size(rng, 1, 6))) / 8
    group = np.arange(n) >= n - _size(rng, 2, n // 3)
    # The direction may be a column, the intercept less a column, or the difference of two. All are exact.
    column = _pick(rng, [1.0 * group, 1.0 - group, group + others[:, 0], group * rng.integers(1, 99, n)])
    trial = _trial(rng, np.column_stack([column * 2.0 ** rng.integers(-10, 11), others]), loss)
    trial.y[group] = loss not in COUNTS
    if rng.random() < 0.3:
        trial.y[-1] = {"logistic": -1, "binomial": 0.5}.get(loss, 2)
    elif loss in COUNTS and rng.random() < 0.15:
        trial.y[:] = 0
    if rng.random() < 0.6:
        return _smooth(rng, trial, ridge=0.2)
    # Only the first column is unpenalised. The point that ignores the others is a witness.
    weights, l1 = np.append(0.0, np.ones(others.shape[1])), 10 ** rng.uniform(-3, -1)
    trial.prox, trial.penalty = p.L1(l1, weights), lambda x: l1 * np.abs(x[1:]).sum()
    X, trial.X = trial.X, trial.X * (weights == 0)
    trial.witness, trial.X = fit(trial)[:2], X
    trial.unbounded = is_unbounded(trial, X[:, :1])
    return trial


def duplicates(rng):
    """Identical columns, and sometimes a full set of dummies beside the intercept."""
    n, d = _size(rng, 60, 400), _size(rng, 1, 10)
    X = rng.standard_normal((n, d)) * 10 ** rng.uniform(-2, 2, d) + _pick(rng, [0, 5])
    copied = rng.integers(d, size=rng.integers(1, 4))
    X = np.column_stack([X, X[:, copied], np.eye(3)[np.arange(n) % 3][:, : _pick(rng, [0, 3])]])
    trial = _smooth(rng, _trial(rng, X, _pick(rng, list(LOSSES))), ridge=0)
    trial.twins = [(int(j), d + i) for i, j in enumerate(copied)]
    return trial


def many_classes(rng):
    """Up to 110 classes, and both sides of the loss's block of 64."""
    k = _pick(rng, [4, 5, 7, 10, 12, 20, 30, _pick(rng, [63, 64, 65, 110])])
    X = rng.standard_normal((k * rng.integers(5, 12), _size(rng, 1, 6)))
    return _smooth(rng, _trial(rng, X, "multinomial", k=k), ridge=0.6)


def wide(rng):
    """Far more columns than rows."""
    return _planted(rng, _size(rng, 10, 60), _size(rng, 100, 3000), _pick(rng, [1, 1, 0.2]))


def planted(rng):
    """Middling sizes, under each penalty that can be planted."""
    return _planted(rng, _size(rng, 50, 600), _size(rng, 5, 150), _pick(rng, [1, 0.3, 0.1]))


def thresholds(rng):
    """Sizes at which the code changes its route."""
    n, d, density, varied = _pick(rng, list(THRESHOLDS.values()))
    shift = rng.integers(-2, 2)  # an intercept counts toward some
    return _planted(rng, n + shift * (varied == "n"), d + shift * (varied == "d"), density)


def dask(rng):
    """On a cluster: the hard kinds, and both sides of its limits on the Hessian, 256 and 2,000."""
    route, shift = rng.random(), rng.integers(-2, 2)
    if route < 0.4:
        trial = _planted(rng, 600, 256 + shift, _pick(rng, [1, 0.05]), ["none", "non_negative", "l1", "l2"])
    elif route < 0.5:
        trial = _planted(rng, 200, 2000 + shift, 0.05, SPARSE)
    else:
        trial = _pick(rng, [large_counts, collinear, timestamps, separation, duplicates, planted])(rng)
    trial.partitions = int(rng.integers(1, 4))
    return trial


#: Each family, and how many of 311 problems are its own. The expensive ones are rare.
FAMILIES = {
    tame: 34,
    sums: 11,
    kinked: 5,
    several_targets: 3,
    survival: 4,
    concave: 4,
    large_counts: 18,
    large_targets: 18,
    collinear: 18,
    polynomial: 16,
    timestamps: 16,
    separation: 20,
    duplicates: 12,
    planted: 16,
    wide: 7,
    many_classes: 4,
    thresholds: 4,
    dask: 1,
    crossed: 22,
    third_parties: 28,
    far_starts: 20,
    paths: 20,
    folds: 10,
}
BY_NAME = {family.__name__: family for family in FAMILIES}


def family_of(seed):
    """The name of the family that a seed stands for. Any 311 seeds in a row give each its share."""
    names = [family.__name__ for family, share in FAMILIES.items() for _ in range(share)]
    return names[seed * 37 % len(names)]
