"""Products with a panel, in tiles that stay in registers.

On a few dozen columns BLAS spends longer on packing its arguments than on multiplying them.
"""

from compopt._registers cimport LANES, ZEROS, Vector, total
from compopt._simd cimport vectorised

cdef enum:
    # A tile of products has so many columns of each panel, which with its sums fill AVX2's 16 registers.
    LEFT = 4
    RIGHT = 3
    # The independent sums that keep a core's two multipliers busy.
    SUMS = 8


cdef void multiply(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* x, Py_ssize_t k, double* out
) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(k):
        combine(panel, width, count, x + c, k, out + c * HEIGHT)


cdef vectorised combine(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* x, Py_ssize_t stride, double* out
) noexcept nogil:
    cdef Vector sums[SUMS]
    cdef Py_ssize_t first = 0, i, j
    cdef double amount
    while first < count:
        for i in range(SUMS):
            sums[i] = ZEROS
        for j in range(width):
            amount = x[j * stride]
            if amount != 0:
                for i in range(SUMS):
                    sums[i] += (<const Vector*>(panel + j * HEIGHT + first))[i] * amount
        for i in range(SUMS):
            (<Vector*>(out + first))[i] = sums[i]
        first += SUMS * LANES


cdef inline void add_strip(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* other, int right, double* out,
    Py_ssize_t stride
) noexcept nogil:
    """`add_products` for a constant number of other columns. A single one has its rows taken in pairs."""
    cdef Vector sums[LEFT][RIGHT]
    cdef const Vector* columns[LEFT]
    cdef const Vector* others = <const Vector*>other
    cdef Py_ssize_t first = 0, i, a, b
    while first < width:
        for a in range(LEFT):
            columns[a] = <const Vector*>(panel + min(first + a, width - 1) * HEIGHT)
            for b in range(RIGHT):
                sums[a][b] = ZEROS
        i = 0
        while i * LANES < count:
            for a in range(LEFT):
                for b in range(right):
                    sums[a][b] += columns[a][i] * others[b * (HEIGHT // LANES) + i]
                if right == 1:
                    sums[a][1] += columns[a][i + 1] * others[i + 1]
            i += 2 if right == 1 else 1
        for a in range(LEFT):
            if right == 1:
                sums[a][0] += sums[a][1]
            if first + a < width:
                for b in range(right):
                    out[(first + a) * stride + b] += total(sums[a][b])
        first += LEFT


cdef vectorised add_strips(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* other, Py_ssize_t k, double* out,
    Py_ssize_t stride
) noexcept nogil:
    cdef Py_ssize_t c = 0
    while c + RIGHT <= k:
        add_strip(panel, width, count, other + c * HEIGHT, RIGHT, out + c, stride)
        c += RIGHT
    if k - c == 2:
        add_strip(panel, width, count, other + c * HEIGHT, 2, out + c, stride)
    elif k - c == 1:
        add_strip(panel, width, count, other + c * HEIGHT, 1, out + c, stride)


cdef void add_products(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* other, Py_ssize_t k, double* out
) noexcept nogil:
    add_strips(panel, width, count, other, k, out, k)


cdef vectorised weigh(const double* columns, Py_ssize_t k, const double* weights, double* out) noexcept nogil:
    cdef Py_ssize_t c, i
    for c in range(k):
        for i in range(HEIGHT):
            out[c * HEIGHT + i] = columns[c * HEIGHT + i] * weights[i]


cdef void add_gram(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* weights, double* out,
    Py_ssize_t stride
) noexcept nogil:
    cdef double weighted[RIGHT * HEIGHT]
    cdef Py_ssize_t first = 0, k
    while first < width:
        k = min(<Py_ssize_t>RIGHT, width - first)
        weigh(panel + first * HEIGHT, k, weights, weighted)
        add_strips(panel, first + k, count, weighted, k, out + first, stride)
        first += k
