"""The Lines interface, with every loop built on `read`."""

from libc.string cimport memcpy, memset

from compopt._simd cimport vectorised
from compopt._vectors cimport axpy, dot

compopt_lines_abi_1 = 1

cdef enum:
    CHUNK = 512  # entries on the stack

cdef enum Job:
    DOTS, ADD, NORMS, SQUARES


cdef class Lines:
    """Lines(n, d, nnz, longest, sparse)\n--\n
    The rows of a matrix as compiled code reads them. `compopt/matrix/lines.pxd` has the methods.

    Parameters
    ----------
    n, d : int
        The numbers of lines and of features.
    nnz, longest : int
        The entries that are stored: in all, and in the longest line.
    sparse : bool
        Whether a line may leave features out.

    Attributes
    ----------
    in_order : bool
        Whether they are a CSR matrix with sorted indices, which threads can share by ranges of columns.
    scales : ndarray or None
        Factors on the columns that `norms` and `add_squares` leave out.
    """

    def __init__(self, n, d, nnz, longest, sparse):
        self.n, self.d, self.nnz, self.longest, self.sparse = n, d, nnz, longest, sparse

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        return self.longest

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        pass

    cdef Py_ssize_t copy(self, Py_ssize_t line, Py_ssize_t* features, double* values) noexcept nogil:
        cdef Py_ssize_t at[CHUNK]
        cdef double a[CHUNK]
        cdef Py_ssize_t p, size, first = 0, length = self.length(line)
        while first < length:
            size = min(length - first, <Py_ssize_t>CHUNK)
            self.read(line, first, size, at, &a[0] if values == NULL else values + first)
            if features != NULL and self.sparse:
                memcpy(features + first, at, size * sizeof(Py_ssize_t))
            elif features != NULL:
                for p in range(first, first + size):
                    features[p] = p
            first += size
        return length

    cdef void dots(self, const Py_ssize_t* batch, Py_ssize_t count, Table x, double* out) noexcept nogil:
        memset(out, 0, count * x.width * sizeof(double))
        by_chunks(self, DOTS, batch, count, x, out)

    cdef void add(self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out) noexcept nogil:
        by_chunks(self, ADD, batch, count, out, factors)

    cdef void norms(self, const Py_ssize_t* batch, Py_ssize_t count, Table form, double* out) noexcept nogil:
        memset(out, 0, count * sizeof(double))
        by_chunks(self, NORMS, batch, count, form, out)

    cdef void add_squares(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out
    ) noexcept nogil:
        by_chunks(self, SQUARES, batch, count, out, factors)


cdef vectorised by_chunks(
    Lines lines, Job job, const Py_ssize_t* batch, Py_ssize_t count, Table table, double* per_line
) noexcept nogil:
    cdef Py_ssize_t at[CHUNK]
    cdef double a[CHUNK]
    cdef Py_ssize_t i, size, first, length, k = table.width if job == DOTS or job == ADD else 1
    for i in range(count):
        first, length = 0, lines.length(batch[i])
        while first < length:
            size = min(length - first, <Py_ssize_t>CHUNK)
            lines.read(batch[i], first, size, at, a)
            if lines.sparse:
                on_chunk(job, a, at, 0, size, table, lines.d, per_line + i * k)
            else:  # NULL is a constant here, so these loops are vectorised
                on_chunk(job, a, NULL, first, size, table, lines.d, per_line + i * k)
            first += size


cdef inline void on_chunk(
    Job job, const double* a, const Py_ssize_t* at, Py_ssize_t first, Py_ssize_t size, Table table,
    Py_ssize_t d, double* own
) noexcept nogil:
    cdef Py_ssize_t p, c, j
    cdef double factor = own[0]
    cdef bint is_plain = at == NULL and table.stride == 1
    if job == DOTS and is_plain:
        own[0] += dot(a, table.data + first, size)
    elif job == ADD and is_plain:
        axpy(factor, a, table.data + first, size)
    elif job == DOTS:
        for p in range(size):
            for c in range(table.width):
                own[c] += a[p] * table.data[(at[p] if at else first + p) * table.stride + c]
    elif job == ADD:
        for p in range(size):
            for c in range(table.width):
                table.data[(at[p] if at else first + p) * table.stride + c] += a[p] * own[c]
    elif job == SQUARES:
        for p in range(size):
            table.data[at[p] if at else first + p] += factor * a[p] * a[p]
    elif table.width == 0:
        own[0] += dot(a, a, size)
    else:
        for p in range(size):
            j = at[p] if at else first + p
            own[0] += a[p] * (a[p] * table.data[j] + (table.data[d + j] if table.width > 1 else 0))
