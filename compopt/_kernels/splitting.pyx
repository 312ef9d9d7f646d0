"""Iterations of ADMM on a dense quadratic plus any prox."""

from scipy.linalg.cython_blas cimport dgemv

from compopt.prox.base cimport Prox

import numpy as np

cdef double OVER_RELAXATION = 1.6


def iterate(
    Prox prox, shape, const double[::1] steps, const double[:, ::1] inverse, double rho,
    const double[::1] point, const double[::1] roots, const double[::1] pull, double[::1] move,
    double[::1] dual, int count
):
    """Update `move` and `dual` in place, `count` times, in the coordinates move = (x - point)/roots.

    The quadratic is pull·u + uᵀMu/2, and `inverse` is (M + ρI)⁻¹. `steps` holds one step, or one a feature.
    Returns x, and the squared norms of the primal residual, of the last change in `move`, and of `move`.
    """
    cdef int size = len(point), j, one = 1, status = 0, _
    cdef Py_ssize_t d = shape[0], k = shape[1] if len(shape) > 1 else 1
    cdef double[::1] work = np.empty(prox.work_size(d, k) + 1)
    cdef double[:, ::1] scratch = np.empty((2, size))
    result = np.empty(size)
    cdef double[::1] x = result
    cdef double* right = &scratch[0, 0]
    cdef double* smooth = &scratch[1, 0]
    cdef double unit = 1, zero = 0, apart = 0, moving = 0, length = 0, new
    prox = prox._for_kernels(shape)
    with nogil:
        for _ in range(count):
            for j in range(size):
                right[j] = rho * move[j] - dual[j] - pull[j]
            dgemv("T", &size, &size, &unit, <double*>&inverse[0, 0], &size, right, &one, &zero, smooth, &one)
            for j in range(size):
                smooth[j] = move[j] + OVER_RELAXATION * (smooth[j] - move[j])
                x[j] = point[j] + roots[j] * (smooth[j] + dual[j] / rho)
            if steps.shape[0] > 1:
                status = prox.apply_scaled(&x[0], d, k, &steps[0], &work[0])
            else:
                status = prox.apply(&x[0], d, k, steps[0], &work[0])
            if status:
                break
            apart = moving = length = 0
            for j in range(size):
                new = (x[j] - point[j]) / roots[j]
                apart += (smooth[j] - new) ** 2
                moving += (new - move[j]) ** 2
                length += new * new
                move[j] = new
                dual[j] += rho * (smooth[j] - new)
    prox._check(status)
    return result, apart, moving, length
