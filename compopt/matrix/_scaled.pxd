# The loops of `Stored` for a matrix whose columns are each multiplied by a scale as they are read.

from compopt.matrix._stored cimport feature, index, real
from compopt.matrix.lines cimport Table


cdef inline void scaled_dot(
    const real* a, const index* at, Py_ssize_t length, const double* scales, Table x, double* out
) noexcept nogil:
    cdef double sums[8]
    cdef double value
    cdef Py_ssize_t p = 0, j, c
    for c in range(x.width):
        out[c] = 0
    if x.stride == 1:
        for c in range(8):
            sums[c] = 0
        while p + 8 <= length:
            for c in range(8):
                sums[c] += a[p + c] * scales[feature(at, p + c)] * x.data[feature(at, p + c)]
            p += 8
        out[0] = ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
    for p in range(p, length):
        j = feature(at, p)
        value = a[p] * scales[j]
        for c in range(x.width):
            out[c] += value * x.data[j * x.stride + c]


cdef inline void scaled_add(
    const real* a, const index* at, Py_ssize_t length, const double* scales, const double* factors,
    Table out
) noexcept nogil:
    cdef double value, factor = factors[0]
    cdef Py_ssize_t p, j, c
    if out.stride == 1:
        for p in range(length):
            out.data[feature(at, p)] += a[p] * scales[feature(at, p)] * factor
        return
    for p in range(length):
        j = feature(at, p)
        value = a[p] * scales[j]
        for c in range(out.width):
            out.data[j * out.stride + c] += value * factors[c]
