# Loops over vectors, to be inlined into a `vectorised` function.

cdef enum:
    # Partial sums, which a compiler may not introduce by itself. They fill four AVX2 registers.
    LANES = 16


cdef inline double centred_dot(const double* a, double mean, const double* b, Py_ssize_t n) noexcept nogil:
    """Σ (a - mean) b."""
    cdef double sums[LANES]
    cdef Py_ssize_t block, i, whole = n - n % LANES
    cdef double total = 0
    if whole:
        for i in range(LANES):
            sums[i] = 0
        for block in range(n // LANES):
            for i in range(LANES):
                sums[i] += (a[block * LANES + i] - mean) * b[block * LANES + i]
        for i in range(LANES // 4):
            total += (sums[i] + sums[i + LANES // 2]) + (sums[i + LANES // 4] + sums[i + 3 * LANES // 4])
    for i in range(whole, n):
        total += (a[i] - mean) * b[i]
    return total


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    return centred_dot(a, 0, b, n)


cdef inline void axpy(double amount, const double* a, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += amount * a[i]


cdef inline void centre(
    const double* a, double mean, const double* scales, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = (a[i] - mean) * scales[i]


cdef inline double gather(const double* a, const int* rows, const double* b, Py_ssize_t n) noexcept nogil:
    """Σ a b[rows]."""
    cdef Py_ssize_t i
    cdef double even = 0, odd = 0
    for i in range(n // 2):
        even += a[2 * i] * b[rows[2 * i]]
        odd += a[2 * i + 1] * b[rows[2 * i + 1]]
    return even + odd + (a[n - 1] * b[rows[n - 1]] if n % 2 else 0)


cdef inline double soft(double value, double threshold) noexcept nogil:
    return value - min(max(value, -threshold), threshold)
