"""The step in one dual variable: in closed form where the loss has one, and otherwise by Newton's method."""

from libc.math cimport INFINITY, copysign, fabs, isfinite, isnan

from compopt.loss.base cimport Loss

import numpy as np

from compopt import declared
from compopt.loss import ConjugateForm

# A root is near enough once it has this share of the residual left. Below 1/2, the dual is sure to rise.
cdef double NEAR = 0.2
cdef double ROUNDING = 1e-15
cdef enum:
    MOST_ITERATIONS = 200
    PURE_NEWTON = 3  # after so many iterations, every other one bisects


def step_for(loss):
    """The quickest `DualStep` for a loss."""
    form, kind = declared(loss).conjugate_form(), type(loss)
    if isinstance(form, ConjugateForm):
        return ClippedStep(*form)
    compiled = kind.derivative is Loss.derivative and kind.curvature is Loss.curvature
    return NewtonStep(loss) if compiled else InterpretedStep(loss)


cdef class DualStep:
    is_interpreted = False

    def check(self):
        """Raise what went wrong in the loss, if anything did."""

    cdef StepResult take(self, Row* row, double margin) noexcept nogil:
        return StepResult(0, 0)


cdef class ClippedStep(DualStep):
    """For a loss whose conjugate is s y + softness s²/2 on an interval.

    The interval bounds s y if the loss `is_signed`, and otherwise s. With no softness the loss has a kink.
    """

    cdef double softness, lower, upper
    cdef bint is_signed

    def __init__(self, softness, lower, upper, is_signed):
        self.softness, self.lower, self.upper, self.is_signed = softness, lower, upper, is_signed

    cdef StepResult take(self, Row* row, double margin) noexcept nogil:
        cdef bint flipped = self.is_signed and row.target < 0
        cdef double lower = -self.upper if flipped else self.lower
        cdef double upper = -self.lower if flipped else self.upper
        cdef double old = row.dual, residual = margin - row.target, pull = residual - self.softness * old
        if pull == 0 or (old == lower and pull < 0) or (old == upper and pull > 0):
            row.curvature = 0
            return StepResult(0, fabs(pull))
        cdef double derivative = min(max(old + pull / self.softness, lower), upper)
        cdef double stiffness = self.softness + row.stiffness
        row.dual = min(max(old + pull / stiffness + self.momentum * row.curvature, lower), upper)
        row.curvature = row.dual - old
        self.gain += row.share * row.curvature * (pull - stiffness * row.curvature / 2)
        return StepResult((derivative - old) * (pull - self.softness * (derivative - old) / 2), 0)


cdef class NewtonStep(DualStep):
    """The new s is loss'(t), at the root of F(t) = t - margin + stiffness (loss'(t) - s). F' >= 1."""

    cdef Loss loss
    cdef object error
    cdef bint failed

    def __init__(self, loss):
        self.loss = loss

    def check(self):
        if self.failed:
            raise self.error or RuntimeError(f"{self.loss!r} failed to give its derivatives")

    cdef int evaluate(self, double z, double y, double* derivative, double* curvature) noexcept nogil:
        return (
            self.loss.fill_derivatives(&z, &y, derivative, 1, 1)
            or self.loss.fill_curvatures(&z, &y, derivative, curvature, 1, 1)
        )

    cdef StepResult take(self, Row* row, double margin) noexcept nogil:
        cdef double q = row.stiffness, first = row.anchor - margin, low = -INFINITY, high = INFINITY
        cdef double s = row.dual, h = row.curvature, t = row.anchor, residual = first, change, half, allowed
        cdef int iteration
        if first == 0:
            return StepResult(0, 0)
        for iteration in range(MOST_ITERATIONS):
            if isnan(t):
                t = margin
            else:
                if residual > 0:
                    low, high = max(low, t - residual), t
                else:
                    low, high = t, min(high, t - residual)
                change = -residual / (1 + q * h)
                if not low <= t + change <= high or (iteration >= PURE_NEWTON and iteration % 2):
                    half = (high - low) / 2
                    change = -copysign(min(half, 1 + fabs(t)), residual)
                t += change
            if self.failed or self.evaluate(t, row.target, &s, &h):
                self.failed = True
                break
            change = s - row.dual
            residual = t - margin + q * change
            allowed = NEAR * q * fabs(change) + ROUNDING * (fabs(t) + fabs(margin) + q * fabs(s))
            if isfinite(residual) and (0 <= residual / first <= NEAR or fabs(residual) <= allowed):
                row.dual, row.anchor, row.curvature = s, t, h
                return StepResult(INFINITY if isnan(first) else fabs(change * first) * (1 + q * h) / 2, 0)
        return StepResult(0, 0)


cdef class InterpretedStep(NewtonStep):
    """For a loss that is written in Python."""

    is_interpreted = True

    cdef int evaluate(self, double z, double y, double* derivative, double* curvature) noexcept nogil:
        with gil:
            try:
                derivative[0] = self.loss.derivative(np.array([z]), np.array([y]))[0]
                curvature[0] = self.loss.curvature(np.array([z]), np.array([y]))[0]
            except BaseException as error:
                self.error = error
                return -1
        return 0
