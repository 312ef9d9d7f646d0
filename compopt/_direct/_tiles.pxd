# Products with a panel: HEIGHT rows of a matrix, stored by columns. `count` is the number of rows that are
# filled. Those after them hold zeros, up to a multiple of TILE.

cdef enum:
    HEIGHT = 128
    TILE = 32


# out[c] = panel·x[:, c], for x of width × k. `out` is a panel of k columns.
cdef void multiply(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* x, Py_ssize_t k, double* out
) noexcept nogil

# out += panelᵀ·other, as width × k, for another panel of k columns.
cdef void add_products(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* other, Py_ssize_t k, double* out
) noexcept nogil

# out += panelᵀ·diag(weights)·panel, on and above the diagonal. Its rows are `stride` apart.
cdef void add_gram(
    const double* panel, Py_ssize_t width, Py_ssize_t count, const double* weights, double* out,
    Py_ssize_t stride
) noexcept nogil
