"""The checks pass every built-in, and catch planted mistakes."""

import numpy as np
import pytest

from compopt.loss import Loss, Multinomial, compopt_losses
from compopt.prox import L1, Prox
from compopt.testing import check_loss, check_prox
from tests.prox_cases import NAMES, D, build


@pytest.mark.parametrize("name", compopt_losses())
def test_built_in_losses_pass(name):
    check_loss(compopt_losses()[name]())


@pytest.mark.parametrize(("strength", "k"), [(0.5, 1), (0.02, 3)])
@pytest.mark.parametrize("name", NAMES)
def test_built_in_proxes_pass(name, strength, k):
    check_prox(build(name, strength, k)[0], D if k == 1 else (D, k))


class LogCosh(Loss):
    smoothness = 1.0

    def value(self, z, y):
        return np.logaddexp(z - y, y - z)

    def derivative(self, z, y):
        return np.tanh(z - y)


class Quadratic(Loss):
    def value(self, z, y):
        return (z - y) ** 2 / 2

    def derivative(self, z, y):
        return z - y


class Lasso(Prox):
    def __call__(self, x):
        return np.abs(x).sum()

    def prox(self, z, step):
        return np.sign(z) * np.maximum(np.abs(z) - step, 0)


def planted(base, **members):
    return type("Planted", (base,), members)()


def test_plain_python_classes_pass():
    check_loss(LogCosh(), y=np.linspace(-3, 3, 7))
    check_loss(Quadratic())
    check_prox(Lasso())
    check_prox(planted(Lasso, scalable=True))
    check_prox(L1(1, weights=[1, 2, 3]))


def subtract_in_place(self, z, y):
    z -= y
    return z


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("loss", "fault"),
    [
        (planted(LogCosh, derivative=lambda self, z, y: 1.001 * np.tanh(z - y)), "not the slope"),
        (planted(LogCosh, value=lambda self, z, y: np.log(np.cosh(z - y))), "value is not finite"),
        (planted(LogCosh, value=lambda self, z, y: np.logaddexp(z - y, y - z).sum()), "returns shape"),
        (planted(LogCosh, smoothness=0.9), "smoothness is 0.9"),
        (planted(LogCosh, curvature=lambda self, z, y: np.ones(len(z))), "curvature is above"),
        (planted(Multinomial, curvature=lambda self, z, y: np.full(len(z), 0.1)), "curvature is below"),
        (planted(Quadratic, derivative=subtract_in_place), "modifies its input"),
        (planted(Quadratic, derivative=lambda self, z, y: (z - y) / len(z)), "depends on the other rows"),
        (planted(Quadratic, conjugate=lambda self, s, y: s * s / 2 - s * y), "conjugate"),
        (planted(Quadratic, conjugate=lambda self, s, y: s * s / 2 + s * y + 1e-3), "Fenchel-Young"),
        (planted(Quadratic, probabilities=lambda self, z: np.ones((len(z), 2))), "sum to 1"),
        (
            planted(Loss, value=lambda self, z, y: np.cos(z), derivative=lambda self, z, y: -np.sin(z)),
            "convex",
        ),
    ],
)
def test_planted_loss_mistakes_are_caught(loss, fault):
    with pytest.raises(AssertionError, match=fault):
        check_loss(loss)


def soft(z, threshold):
    return Lasso().prox(z, threshold)


def shrink_in_place(self, z, step):
    z -= np.clip(z, -step, step)
    return z


def unit_box(self, v):
    return 0.0 if np.abs(v).max() <= 1 else np.inf


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("prox", "fault"),
    [
        (planted(Lasso, prox=lambda self, z, step: soft(z, 1.001 * step)), "not the minimiser"),
        (planted(Lasso, prox=lambda self, z, step: soft(z, 0.999 * step)), "not the minimiser"),
        (planted(Lasso, prox=lambda self, z, step: soft(z, 1)), "not the minimiser"),
        (planted(Lasso, prox=lambda self, z, step: z * (np.abs(z) > step)), "not the minimiser"),
        (planted(Lasso, prox=lambda self, z, step: z / np.abs(z) * soft(np.abs(z), step)), "not finite"),
        (planted(Lasso, prox=lambda self, z, step: soft(z, max(step, 1e-3))), "almost zero"),
        (planted(Lasso, prox=shrink_in_place), "modifies its input"),
        (planted(Lasso, __call__=lambda self, x: np.inf if x.min() < 0 else x.sum()), "R is inf"),
        (planted(Lasso, strong_convexity=0.1), "strong_convexity"),
        (
            planted(Lasso, scalable=True, prox=lambda self, z, step: soft(z, np.mean(step))),
            "one step a feature",
        ),
        (planted(Lasso, conjugate=lambda self, v: 0.0), "gap would be false"),
        (planted(Lasso, conjugate=lambda self, v: unit_box(self, v) + 1), "never close"),
        (planted(Lasso, conjugate=unit_box, dual_scale=lambda self, v: 0.9), "dual_scale chose|never close"),
        (planted(Lasso, catch_up=lambda self, steps: L1(1.01).catch_up(steps)), "lazy form"),
        (planted(Lasso, entry_scores=lambda self, g: abs(g) / 2, restrict=lambda self, f: self), "below 1"),
        (planted(Lasso, entry_scores=lambda self, g: abs(g), restrict=lambda self, f: L1(2)), "restrict"),
    ],
)
def test_planted_prox_mistakes_are_caught(prox, fault):
    with pytest.raises(AssertionError, match=fault):
        check_prox(prox)


@pytest.mark.parametrize(("check", "kind"), [(check_loss, LogCosh), (check_prox, Lasso)])
def test_a_class_is_not_an_instance(check, kind):
    with pytest.raises(TypeError, match="an instance"):
        check(kind)
