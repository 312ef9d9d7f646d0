"""Third parties' penalties that are sums over the entries."""

import numpy as np

from compopt import Prox


class Net(Prox):
    """A weighted elastic net that does not say so."""

    def __init__(self, l1, l2=0.0):
        self.l1, self.l2 = np.asarray(l1), l2

    def __call__(self, x):
        return float((np.abs(x).T * self.l1).sum() + self.l2 * np.vdot(x, x) / 2)

    def prox(self, z, step):
        return np.sign(z) * np.maximum(np.abs(z).T - step * self.l1, 0).T / (1 + step * self.l2)

    def scalar_step(self, z, step, feature):
        return np.sign(z) * max(abs(z) - step * self.l1[feature], 0) / (1 + step * self.l2)


class LogSum(Prox):
    """Σ strength_j log(1 + |x_j|)."""

    convex = False

    def __init__(self, strengths):
        self.strengths = np.asarray(strengths)

    def __call__(self, x):
        return float((np.log1p(np.abs(x)).T * self.strengths).sum())

    def prox(self, z, step):
        a, t = np.abs(z).T, step * self.strengths
        root = np.sqrt(np.maximum((a + 1) ** 2 - 4 * t, 0))
        x = np.maximum(a - 2 * t / (a + 1 + root), 0)
        return np.sign(z) * np.where(t * np.log1p(x) + x * (x / 2 - a) < 0, x, 0).T

    def tangent(self, x):
        return (self.strengths / (1 + np.abs(x).T)).T
