"""Coordinate descent on a dense quadratic with an L1 term and bounds."""

from compopt._simd cimport vectorised
from compopt.prox._elastic_net_lazy cimport clip, soft


cdef vectorised add_line(double* out, const double* line, double factor, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] += factor * line[j]


def sweep(
    const double[:, ::1] matrix, double[::1] x, double[::1] slope, const double[::1] l1,
    const double[::1] lower, const double[::1] upper, Py_ssize_t most
):
    """Sweep up to `most` times, updating x and the quadratic's gradient `slope` in place.

    Stops after a sweep in which no coordinate meets or leaves a kink, and returns how many others there were.
    """
    cdef Py_ssize_t p = len(x), j, done = 0
    cdef double old, new
    cdef bint changed = True
    with nogil:
        while changed and done < most:
            changed = False
            for j in range(p):
                old = x[j]
                new = clip(soft(old - slope[j] / matrix[j, j], l1[j] / matrix[j, j]), lower[j], upper[j])
                if new != old:
                    changed |= (l1[j] > 0 and not old * new > 0) or not (
                        lower[j] < old < upper[j] and lower[j] < new < upper[j]
                    )
                    x[j] = new
                    add_line(&slope[0], &matrix[j, 0], new - old, p)
            done += changed
    return done
