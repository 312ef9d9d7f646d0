"""A third party's versions of losses, proxes and problems, which declare as little as they may."""

import numpy as np

import compopt


class PlainLoss(compopt.Loss):
    def __init__(self, inner):
        self.inner, self.smoothness = inner, inner.smoothness

    def encode(self, y):
        return self.inner.encode(y)

    def n_outputs(self, classes):
        return self.inner.n_outputs(classes)

    def value(self, z, y):
        return self.inner.value(z, y)

    def derivative(self, z, y):
        return self.inner.derivative(z, y)


class ConjugateLoss(PlainLoss):
    def conjugate(self, s, y):
        return self.inner.conjugate(s, y)


class PlainProx(compopt.Prox):
    def __init__(self, inner):
        self.inner, self.convex = inner, inner.convex

    def __call__(self, x):
        return self.inner(x)

    def prox(self, z, step):
        if not np.all(step > 0):
            raise ValueError("the step must be positive")
        return self.inner.prox(z, step)

    def __repr__(self):
        return f"{type(self).__name__}({self.inner!r})"


class ConjugateProx(PlainProx):
    def conjugate(self, v):
        return self.inner.conjugate(v)

    def dual_scale(self, v):
        return self.inner.dual_scale(v)


class InexactProx(PlainProx):
    """Its step is off by a factor, or it stops short of the answer, as an inner loop does."""

    def __init__(self, inner, error, stops_short):
        super().__init__(inner)
        self.error, self.stops_short = error, stops_short

    def prox(self, z, step):
        if not self.stops_short:
            return self.inner.prox(z, (1 + self.error) * step)
        return self.inner.prox(z + self.error * (z - self.inner.prox(z, step)), step)


def finite_sum(linear):
    """The same f, known only through its functions."""

    def value(x, rows):
        margins = linear.margins(x.ravel(), compopt.Run(), rows)
        values = linear.loss.value(margins if linear.n_outputs > 1 else margins[:, 0], linear.targets[rows])
        return np.mean(values * (1 if linear.weights is None else linear.weights[rows]))

    def gradient(x, rows):
        return linear.batch_gradient(x.ravel(), rows, compopt.Run()).reshape(linear.shape)

    return compopt.FiniteSumProblem(value, gradient, linear.n_samples, linear.shape, linear.prox)


class SnapshotOnly(compopt.Problem):
    def __init__(self, inner):
        super().__init__(inner.n_samples, inner.shape, inner.prox, inner.has_intercept)
        self.inner = inner

    def snapshot(self, point, run):
        found = self.inner.snapshot(point, run)
        return compopt.Snapshot(point, found.value, found.value + self.penalty(point), found.gradient)
