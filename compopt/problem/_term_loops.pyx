"""The loops over a compiled finite sum, without the GIL. The caller has checked the sizes and the rows."""

from libc.string cimport memcpy

from compopt.problem.terms cimport Terms
from compopt.prox.base cimport Prox

import numpy as np


def mean_value(Terms terms, const double[::1] x, const Py_ssize_t[::1] rows):
    out = np.empty(len(rows))
    cdef double[::1] values = out
    cdef Py_ssize_t at
    with nogil:
        for at in range(rows.shape[0]):
            values[at] = terms.value(&x[0], rows[at])
    return out.mean()  # NumPy sums in pairs, which loses less


def mean_gradient(Terms terms, const double[::1] x, const Py_ssize_t[::1] rows, const double[::1] importance):
    out = np.zeros(terms.size)
    cdef double[::1] total = out
    cdef const double* weights = NULL
    cdef int status
    if importance is not None:
        weights = &importance[0]
    with nogil:
        status = add_mean(terms, &x[0], &rows[0], weights, rows.shape[0], 1, &total[0])
    check(terms, status)
    return out


def take_steps(
    Terms terms, Prox prox, double[::1] y, double[::1] total, const double[::1] reference,
    const double[::1] gradient, const double[::1] steps, const Py_ssize_t[::1] rows,
    const double[::1] importance, Py_ssize_t batch_size
):
    """Step y in place, once a batch, and add each iterate to `total`.

    The slope is gradient + mean(∇f_i(y) - ∇f_i(reference)), without the last term if `reference` is None.
    `steps` holds one step size, or one for each row of x.
    """
    cdef Py_ssize_t d = terms.shape[0], k = terms.size // d, batch, j, c
    cdef double[::1] slope = np.empty(terms.size), work = np.empty(prox.work_size(d, k) + 1)
    cdef bint scaled = len(steps) > 1
    cdef const Py_ssize_t* drawn
    cdef const double* weights = NULL
    cdef int status = 0, prox_status = 0
    with nogil:
        for batch in range(rows.shape[0] // batch_size):
            drawn = &rows[batch * batch_size]
            if importance is not None:
                weights = &importance[batch * batch_size]
            memcpy(&slope[0], &gradient[0], terms.size * sizeof(double))
            status = add_mean(terms, &y[0], drawn, weights, batch_size, 1, &slope[0])
            if reference is not None:
                status |= add_mean(terms, &reference[0], drawn, weights, batch_size, -1, &slope[0])
            for j in range(d):
                for c in range(j * k, j * k + k):
                    y[c] -= steps[j * scaled] * slope[c]
            if scaled:
                prox_status = prox.apply_scaled(&y[0], d, k, &steps[0], &work[0])
            else:
                prox_status = prox.apply(&y[0], d, k, steps[0], &work[0])
            if status or prox_status:
                break
            for c in range(terms.size):
                total[c] += y[c]
    check(terms, status)
    prox._check(prox_status)


cdef int add_mean(
    Terms terms, const double* x, const Py_ssize_t* rows, const double* weights, Py_ssize_t count,
    double sign, double* out
) noexcept nogil:
    cdef Py_ssize_t at
    for at in range(count):
        if terms.add_gradient(x, rows[at], sign / count * (1.0 if weights == NULL else weights[at]), out):
            return -1
    return 0


cdef int check(Terms terms, int status) except -1:
    if status:
        raise RuntimeError(f"{type(terms).__name__}.add_gradient failed, or is not defined in Cython")
    return 0
