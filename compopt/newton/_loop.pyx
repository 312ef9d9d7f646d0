"""The proximal Newton loop, with its line search and its damping."""

from compopt._vectors cimport dot

import numpy as np

# The most steps for one penalty, and the most trials of one's length.
cdef Py_ssize_t MOST_STEPS = 30, MOST_TRIALS = 100
# The damping stays within these bounds, and is multiplied or divided by the last number as steps are cut or
# not. Otherwise a flat loss gives an endless step.
cdef double LEAST_DAMPING = 1e-10, MOST_DAMPING = 1e-2, DAMPING_FACTOR = 1e3
# Goldstein's shares of the predicted decrease. A step must achieve the first. One that was cut is too short
# if it achieves the second: it has not reached the curvature that cut it, which the next model would lack.
cdef double SUFFICIENT = 1e-4, TOO_SHORT = 0.7


cdef class NewtonLoop:
    def __init__(self, point):
        self.here, self.size, self.damping = point, len(point), LEAST_DAMPING
        cdef double[:, ::1] work = np.zeros((3, self.size))
        self.slopes, self.step, self.trial = work[0], work[1], work[2]

    cdef int run_steps(self) except -1 nogil:
        cdef Py_ssize_t step
        cdef double length
        cdef bint is_guess
        for step in range(MOST_STEPS):
            if self.is_solved(step):
                return True
            is_guess = self.propose()
            length = self.search(1 if is_guess else MOST_TRIALS)
            if self.review(length) or (not length and self.damping == MOST_DAMPING) or self.is_late():
                break
            if not is_guess:
                self.damping *= DAMPING_FACTOR if length < 1 else 1 / DAMPING_FACTOR
                self.damping = min(max(self.damping, LEAST_DAMPING), MOST_DAMPING)
        return False

    cdef double search(self, Py_ssize_t trials) except -1 nogil:
        cdef Py_ssize_t v, trial
        cdef double good = 0, length = 1, bad = 1, value = 0, rise = self.penalty_change()
        cdef double slope = min(dot(&self.slopes[0], &self.step[0], self.size) + rise, 0.0)
        for trial in range(trials):
            if trial:
                length = (good + bad) / 2
                self.shorten(length)
                rise = self.penalty_change()
            value = self.trial_value(length)
            rise += value - self.value
            if rise <= SUFFICIENT * length * slope + self.rounding:
                good = length
                if not trial or rise >= TOO_SHORT * length * slope:
                    break
            else:
                bad = length
            if self.is_late():
                break
        if not good:
            return 0.0
        if good != length:
            self.shorten(good)
            value = self.trial_value(good)
        for v in range(self.size):
            self.here[v] = self.trial[v]
        self.value = value
        self.accept()
        return good

    cdef void shorten(self, double length) noexcept nogil:
        cdef Py_ssize_t v
        for v in range(self.size):
            self.trial[v] = self.here[v] + length * self.step[v]

    cdef int is_solved(self, Py_ssize_t step) except -1 nogil:
        raise NotImplementedError

    cdef int propose(self) except -1 nogil:
        raise NotImplementedError

    cdef int review(self, double length) except -1 nogil:
        raise NotImplementedError

    cdef double trial_value(self, double length) except? -1 nogil:
        raise NotImplementedError

    cdef double penalty_change(self) noexcept nogil:
        return 0

    cdef int accept(self) except -1 nogil:
        raise NotImplementedError

    cdef int is_late(self) except -1 nogil:
        return False
