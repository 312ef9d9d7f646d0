"""The losses, written again for any precision. Margins z are n × k, and targets y are n × 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Loss:
    #: Each row's loss less its infimum, without cancellation.
    excess: Callable
    slope: Callable
    #: The diagonal of the second derivative.
    curvature: Callable
    #: Targets, from a generator and margins of size about 1.
    draw: Callable
    #: Margins for the oracle to start from, and each row's infimum.
    guess: Callable = np.zeros_like
    floor: Callable = np.zeros_like
    #: For a loss with an infimum that it never reaches: the sign of the change in a margin that approaches
    #: it, or 0 where the margin must stay as it is.
    escape: Callable | None = None
    #: The curvature that rounding can meet where the loss is flat, just past a hinge.
    hinge: float = 0.0


def _sigmoid(z):
    return np.exp(-np.logaddexp(0, -z))


def _softmax(z):
    powers = np.exp(z - z.max(axis=1, keepdims=True))
    return powers / powers.sum(axis=1, keepdims=True)


def _huber(r):
    return np.where(np.abs(r) <= 1, r**2 / 2, np.abs(r) - 0.5)


def _log(y):
    return np.log(np.where(y > 0, y, 1))


def _poisson(z, y):
    return np.where(y > 0, y * (np.expm1(z - _log(y)) - (z - _log(y))), np.exp(z))


def _trials(z, successes, failures):
    return successes * np.logaddexp(0, -z) + failures * np.logaddexp(0, z)


def _entropy(successes, failures):
    """The infimum of `_trials`."""
    pairs = (successes, failures), (failures, successes)
    # A difference of logarithms would lose the smaller count beside a huge one.
    return sum(part * np.log1p(other / np.where(part > 0, part, 1)) for part, other in pairs)


def _multinomial(z, y):
    return np.logaddexp.reduce(z - np.take_along_axis(z, y.astype(int), axis=1), axis=1, keepdims=True)


def _numbers(rng, z):
    return z[:, 0] + rng.choice([0.01, 0.3, 1]) * rng.standard_normal(len(z))


def _classes(rng, z):
    y = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    y[: z.shape[1]] = np.arange(z.shape[1])
    return y.astype(float)


def _signs(rng, z):
    return 2 * _classes(rng, np.column_stack([0 * z, z])) - 1


def _counts(rng, z):
    return rng.poisson(np.exp(z[:, 0].clip(-3, 3))).astype(float)


LOSSES = {
    "squared": Loss(
        lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y, lambda z, y: 1 + 0 * z, _numbers, np.copy
    ),
    "huber": Loss(
        lambda z, y: _huber(z - y),
        lambda z, y: (z - y).clip(-1, 1),
        lambda z, y: 1.0 * (np.abs(z - y) <= 1),
        _numbers,
        guess=np.copy,
    ),
    "logistic": Loss(
        lambda z, y: np.logaddexp(0, -y * z),
        lambda z, y: -y * _sigmoid(-y * z),
        lambda z, y: _sigmoid(z) * _sigmoid(-z),
        _signs,
        escape=lambda y: y,
    ),
    "squared_hinge": Loss(
        lambda z, y: np.maximum(1 - y * z, 0) ** 2,
        lambda z, y: -2 * y * np.maximum(1 - y * z, 0),
        lambda z, y: 2.0 * (y * z <= 1),
        _signs,
        hinge=2.0,
    ),
    "smooth_hinge": Loss(
        lambda z, y: _huber(np.maximum(1 - y * z, 0)),
        lambda z, y: -y * (1 - y * z).clip(0, 1),
        lambda z, y: 1.0 * ((y * z >= 0) & (y * z <= 1)),
        _signs,
        hinge=1.0,
    ),
    "poisson": Loss(
        _poisson,
        lambda z, y: np.exp(z) - y,
        lambda z, y: np.exp(z),
        _counts,
        guess=_log,
        floor=lambda y: y - y * _log(y),
        escape=lambda y: -1.0 * (y == 0),
    ),
    "binomial": Loss(
        lambda z, y: _trials(z, y, 1 - y) - _entropy(y, 1 - y),
        lambda z, y: (1 - y) * _sigmoid(z) - y * _sigmoid(-z),
        lambda z, y: _sigmoid(z) * _sigmoid(-z),
        lambda rng, z: rng.binomial(4, _sigmoid(z[:, 0])) / 4,
        floor=lambda y: _entropy(y, 1 - y),
        escape=lambda y: 1.0 * (y == 1) - (y == 0),
    ),
    "negative_binomial": Loss(
        lambda z, y: _trials(z, y, 1) - _entropy(y, 1 + 0 * y),
        lambda z, y: _sigmoid(z) - y * _sigmoid(-z),
        lambda z, y: (y + 1) * _sigmoid(z) * _sigmoid(-z),
        _counts,
        guess=_log,
        floor=lambda y: _entropy(y, 1 + 0 * y),
        escape=lambda y: -1.0 * (y == 0),
    ),
    "gamma": Loss(
        lambda z, y: np.expm1(np.log(y) - z) - (np.log(y) - z),
        lambda z, y: 1 - y * np.exp(-z),
        lambda z, y: y * np.exp(-z),
        lambda rng, z: rng.gamma(2, np.exp(z[:, 0].clip(-3, 3))),
        guess=_log,
        floor=lambda y: 1 + np.log(y),
    ),
    "tweedie": Loss(
        lambda z, y: 2 * (np.exp(z / 4) - np.sqrt(y) * np.exp(-z / 4)) ** 2,
        lambda z, y: np.exp(z / 2) - y * np.exp(-z / 2),
        lambda z, y: (np.exp(z / 2) + y * np.exp(-z / 2)) / 2,
        lambda rng, z: rng.gamma(_counts(rng, z)),
        guess=_log,
        floor=lambda y: 4 * np.sqrt(y),
        escape=lambda y: -1.0 * (y == 0),
    ),
    "multinomial": Loss(
        _multinomial,
        lambda z, y: _softmax(z) - (y == np.arange(z.shape[1])),
        lambda z, y: _softmax(z) * (1 - _softmax(z)),
        _classes,
        escape=np.ones_like,
    ),
}
