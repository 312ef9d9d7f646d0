import numpy as np
from numpy.typing import ArrayLike

from compopt._members import declared
from compopt.loss import Loss
from compopt.loss._probing import has_form
from compopt.testing._require import call_purely, close, require
from compopt.typing import Array, Floats

#: Targets to try in turn: signs, counts, proportions, positive numbers, and proportions short of 0 and 1.
TARGETS = ([-1.0, 1.0], [0.0, 1.0, 2.0, 3.0], [0.0, 0.25, 0.5, 1.0], [1.0, 2.0, 3.0], [0.25, 0.5, 0.75])


def check_loss(loss: Loss, y: ArrayLike | None = None, *, seed: int = 0) -> None:
    """Check that a loss is convex and smooth, and that all its methods describe the same function.

    Parameters
    ----------
    loss : Loss
        One with a `smoothness` is tried at margins up to ±1e4.
    y : array_like, optional
        Targets, as a user would give them. By default they are the first that `loss.encode` accepts of ±1,
        counts, proportions and positive numbers, and a failure says which.
    seed : int

    Raises
    ------
    AssertionError
        At the first fault, which it names.
    """
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an instance of a subclass of compopt.Loss, not {loss!r}")
    labels = _default_labels(loss) if y is None else np.asarray(y)
    try:
        _check_on(loss, labels, np.random.default_rng(seed))
    except AssertionError as error:
        if y is not None:
            raise
        hint = f"The targets were {labels.tolist()}: pass y if those are outside its domain"
        raise AssertionError(f"{error}. {hint}") from None


def _check_on(loss: Loss, labels: Array, rng: np.random.Generator) -> None:
    targets, classes = loss.encode(np.resize(labels, max(60, labels.size)))
    k = loss.n_outputs(classes)
    shape = (len(targets), k) if k > 1 else (len(targets),)
    for bound in (0, 0.3, 3, 30) if loss.smoothness is None else (0, 0.3, 3, 30, 1e4):
        z, direction = rng.uniform(-bound, bound, shape), rng.standard_normal(shape)
        direction /= _like(np.sqrt(_dots(direction, direction)), direction)
        values = call_purely(loss, "value", targets.shape, z, targets)
        slopes = call_purely(loss, "derivative", shape, z, targets)
        _check_rows_are_independent(loss, z, targets, values, slopes)
        _check_derivative(loss, z, targets, direction)
        _check_convex_and_smooth(loss, z, targets, direction)
        if bound:  # a margin of exactly zero may sit on a kink
            _check_curvature(loss, z, targets, direction)
        _check_conjugate(loss, z, targets, values, slopes)
        _check_predictions(loss, z)
    if (form := declared(loss).conjugate_form()) is not None:
        require(has_form(loss, form), loss, "conjugate_form describes another function than value does")


def _default_labels(loss: Loss) -> Array:
    for labels in map(np.array, TARGETS):
        try:
            _, classes = loss.encode(labels)
        except ValueError:
            continue
        return np.arange(4.0) if classes is not None and loss.n_outputs(np.arange(4)) == 4 else labels
    raise ValueError(f"{loss!r} refuses ±1, counts and proportions as targets: pass y")


def _dots(a: Floats, b: Floats) -> Floats:
    return (a * b).reshape(len(a), -1).sum(axis=1)


def _like(per_row: Floats, z: Floats) -> Floats:
    return per_row[:, None] if z.ndim == 2 else per_row


def _check_rows_are_independent(loss: Loss, z: Floats, y: Floats, values: Floats, slopes: Floats) -> None:
    for rows in (slice(0, 1), slice(5, 2, -1)):
        for name, whole in (("value", values[rows]), ("derivative", slopes[rows])):
            part = getattr(loss, name)(z[rows], y[rows])
            require(close(part, whole, 1 + np.abs(whole)), loss, f"a row's {name} depends on the other rows")


def _check_derivative(loss: Loss, z: Floats, y: Floats, direction: Floats) -> None:
    h = 1e-6
    ends = z - h * direction, z + h * direction
    before, after = (loss.value(end, y) for end in ends)
    first, last = (_dots(loss.derivative(end, y), direction) for end in ends)
    error = np.abs((after - before) / (2 * h) - (first + last) / 2)
    allowed = np.abs(last - first) + 1e-7 * (1 + np.abs(after) + np.sqrt(_dots(z, z)) * (1 + np.abs(last)))
    require(error <= allowed, loss, f"derivative is not the slope of value: it is off by {error.max():.3g}")


def _check_convex_and_smooth(loss: Loss, z: Floats, y: Floats, direction: Floats) -> None:
    slopes = loss.derivative(z, y)
    rounding = 1e-10 * (1 + np.sqrt(_dots(slopes, slopes)))
    for h in (1e-3, 0.1, 3):
        change = loss.derivative(z + h * direction, y) - slopes
        require(_dots(change, direction) >= -rounding, loss, "it is not convex: its derivative decreases")
        if loss.smoothness is not None:
            rate = np.sqrt(_dots(change, change)) / h
            fault = (
                f"smoothness is {loss.smoothness}, but the derivative changes at the rate {rate.max():.3g}"
            )
            require(rate <= loss.smoothness + rounding / h, loss, fault)


def _check_curvature(loss: Loss, z: Floats, y: Floats, direction: Floats) -> None:
    curvature = call_purely(loss, "curvature", y.shape, z, y)
    slopes = loss.derivative(z, y)
    # A kink can spoil one side, but not both.
    sides = np.array(
        [_dots(loss.derivative(z + h * direction, y) - slopes, direction) / h for h in (-1e-5, 1e-5)]
    )
    slack = 1e-3 * np.abs(curvature) + 1e-6 * (1 + np.sqrt(_dots(slopes, slopes)))
    require(curvature >= sides.min(axis=0) - slack, loss, "curvature is below the second derivative")
    if z.ndim == 1:
        require(curvature <= sides.max(axis=0) + slack, loss, "curvature is above the second derivative")


def _check_conjugate(loss: Loss, z: Floats, y: Floats, values: Floats, slopes: Floats) -> None:
    if loss.conjugate(slopes, y) is None:
        return
    scale = 1 + np.abs(values) + _dots(np.abs(slopes), np.abs(z))
    for t in (0, 0.3, 1 - 1e-16, 1, -1, 3):
        conjugate = np.asarray(loss.conjugate(t * slopes, y))
        if 0 <= t <= 1:
            require(np.isfinite(conjugate), loss, f"conjugate is not finite at {t} times a derivative")
        if t == 1:
            fault = "conjugate breaks Fenchel-Young: at s = derivative(z) it must equal s·z - value(z)"
            require(close(conjugate, _dots(slopes, z) - values, scale), loss, fault)
        for other in (z, -z, 3 * z, -3 * z):
            value = loss.value(other, y)
            floor = t * _dots(slopes, other) - value - 1e-9 * (scale + np.abs(value))
            require(conjugate >= floor, loss, "conjugate is below s·z - value(z), so a gap would be false")


def _check_predictions(loss: Loss, z: Floats) -> None:
    require(len(loss.predict(z)) == len(z), loss, "predict does not give one target a row")
    probabilities = loss.probabilities(z)
    if probabilities is not None:
        valid = (probabilities >= 0).all() and close(probabilities.sum(axis=1), 1, 1)
        require(valid, loss, "probabilities are negative, or do not sum to 1")
