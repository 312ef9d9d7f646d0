"""A matrix as dense panels of rows, centred and scaled, each of which stays in cache while it is used."""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memset

from compopt._direct._tiles cimport HEIGHT, add_gram, add_products
from compopt._parallel.team cimport run_parts
from compopt._simd cimport prefetch_far, vectorised
from compopt.matrix._stored cimport Stored

import numpy as np

from compopt.matrix._blocks import part_buffers

# The multiply-adds between two looks at the clock, some milliseconds, and the least that are worth a thread.
cdef double SLICE = 5e7, THREAD_WORK = 1e5
# What it costs to fill an entry of a panel, in multiply-adds.
cdef double FILL_COST = 6


cdef class Clock:
    def __init__(self, run):
        self.run = run

    cdef int spend(self, double work) except -1 nogil:
        self.work += work
        if self.work > SLICE:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                self.run._check_time()
        return 0


cdef struct Sums:
    void* panels
    const double* weights
    const Py_ssize_t* labels
    Py_ssize_t n_labels
    # Each part has `pitch` numbers here: its sums, a buffer, and then a panel and weights for each label.
    double* memory
    Py_ssize_t pitch, n_sums
    Py_ssize_t* filled


cdef class Panels:
    """(X - centres)·scales, from its rows or its dense columns. With centres, a column of ones follows.

    `listed` picks columns, which may repeat, from float64 ones. The centres and scales then go with it.
    """

    def __init__(self, Lines lines, bint by_columns, centres, scales, extra, listed=None):
        self.lines, self.by_columns = lines, by_columns
        self.n, self.d = (lines.d, lines.n) if by_columns else (lines.n, lines.d)
        self.centres, self.scales, self.extra, self.listed = centres, scales, extra, listed
        self.d = self.d if listed is None else len(listed)
        self.width = self.d + (centres is not None) + (extra is not None)
        if type(lines) is Stored and (<Stored>lines).is_double and not lines.sparse and lines.scales is None:
            self.values = <const double*>(<Stored>lines).layout.values
        self.count = (self.n + HEIGHT - 1) // HEIGHT

    def keep(self, Py_ssize_t numbers):
        """Store as many panels as fit in so many numbers."""
        cdef Py_ssize_t index, size = self.width * HEIGHT, count = min(numbers // size, self.count)
        # Not zeroed, and on a cache line. Each panel is filled with the next as its scratch.
        self.memory = np.empty(count * size + self.buffer_size() + 8)
        cdef double[::1] memory = self.memory
        self.kept = &memory[-(<size_t>&memory[0] // 8) & 7]
        with nogil:
            for index in range(count):
                self.fill(index, self.kept + index * size)
        self.n_kept = count

    cdef Py_ssize_t buffer_size(self) noexcept nogil:
        return self.width * HEIGHT + (self.d + 3) // 4 * 8  # and a row's values and features

    cdef const double* panel(self, Py_ssize_t index, double* buffer) noexcept nogil:
        if index < self.n_kept:
            return self.kept + index * self.width * HEIGHT
        self.fill(index, buffer)
        return buffer

    cdef void fill(self, Py_ssize_t index, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.d, first = index * HEIGHT
        cdef Py_ssize_t count = min(self.n - first, <Py_ssize_t>HEIGHT)
        cdef const double* column
        cdef Py_ssize_t stride
        cdef double* values = out + self.width * HEIGHT
        cdef Py_ssize_t* features = <Py_ssize_t*>(values + d)
        if count < HEIGHT or self.lines.sparse:
            memset(out, 0, self.width * HEIGHT * sizeof(double))
        for i in range(0 if self.by_columns or self.values != NULL else count):
            if self.lines.sparse:
                for j in range(self.lines.copy(first + i, features, values)):
                    out[features[j] * HEIGHT + i] = values[j]
            else:
                self.lines.read(first + i, 0, d, NULL, values)
                for j in range(d):
                    out[j * HEIGHT + i] = values[j]
        for j in range(d):
            column, stride = out + j * HEIGHT, 1
            if self.listed is not None:
                column = self.values + self.listed[j] * self.n + first
            elif self.values != NULL:
                column = self.values + (j * self.n + first if self.by_columns else first * d + j)
                stride = 1 if self.by_columns else d
            elif self.by_columns:
                self.lines.read(j, first, count, NULL, out + j * HEIGHT)
            if self.values != NULL and self.by_columns and first + 2 * HEIGHT <= self.n:
                for i in range(HEIGHT // 8):  # there are too many columns for the hardware to follow
                    prefetch_far(column + HEIGHT + 8 * i)
            standardise(
                column, stride, count, 0 if self.centres is None else self.centres[j],
                1 if self.scales is None else self.scales[j], out + j * HEIGHT
            )
        if self.centres is not None:
            for i in range(count):
                out[d * HEIGHT + i] = 1
        if self.extra is not None:
            for i in range(count):
                out[(self.width - 1) * HEIGHT + i] = self.extra[first + i]

    cdef Py_ssize_t parts_for(self, double work, Py_ssize_t n_threads) noexcept nogil:
        return max(<Py_ssize_t>min(self.count * work / THREAD_WORK, min(n_threads, self.count // 2)), 1)

    cdef int sweep(self, Part task, void* job, double work, Py_ssize_t parts, Clock clock) except -1 nogil:
        cdef Py_ssize_t start = 0, stop
        while start < self.count:
            stop = min(start + parts * (1 + <Py_ssize_t>(SLICE / work)), self.count)
            if run_parts(task, job, start, stop, parts, parts):
                raise RuntimeError("the loss failed")
            clock.spend((stop - start) * work)
            start = stop
        return 0

    def grams(self, weights, labels, Py_ssize_t count, run):
        """The weighted Gram matrix of the rows with each label below `count`; with no labels, of them all."""
        cdef Py_ssize_t c, i, j, width = self.width
        sums = self.add_up(add_grams, weights, labels, count, count * width * width, width * width / 2, run)
        cdef double[:, :, ::1] out = sums.reshape(count, width, width)
        for c in range(count):
            for i in range(width):
                for j in range(i):
                    out[c, i, j] = out[c, j, i]
        return out.base

    def moments(self, weights, run):
        """The weighted sums of each column, and of its squares."""
        return self.add_up(add_moments, weights, None, 0, 2 * self.width, 3 * self.width, run).reshape(2, -1)

    cdef add_up(
        self, Part function, const double[::1] weights, const Py_ssize_t[::1] labels, Py_ssize_t n_labels,
        Py_ssize_t size, double row_work, run
    ):
        cdef double work = HEIGHT * (row_work + FILL_COST * self.width)
        cdef Py_ssize_t part, label, parts = self.parts_for(work, run.n_threads), n_sums = (size + 7) // 8 * 8
        n_labels *= labels is not None
        memory = part_buffers(parts, n_sums + self.buffer_size() + (n_labels + 1) * (self.width + 1) * HEIGHT)
        cdef double[:, ::1] own = memory
        cdef Py_ssize_t[:, ::1] filled = np.zeros((parts, n_labels + 8), dtype=np.intp)
        cdef Sums job = Sums(
            <void*>self, &weights[0], NULL, n_labels, &own[0, 0], own.shape[1], n_sums, &filled[0, 0]
        )
        if n_labels:
            job.labels = &labels[0]
        cdef Clock clock = Clock(run)
        with nogil:
            self.sweep(function, &job, work, parts, clock)
            for part in range(parts):
                for label in range(n_labels):
                    flush(&job, part, label)
        return memory[0, :size] if parts == 1 else memory[:, :size].sum(axis=0)


cdef inline double* scratch(Sums* job, Py_ssize_t part, Py_ssize_t number) noexcept nogil:
    """One of a part's own panels, which is followed by a column for weights."""
    cdef Py_ssize_t start = part * job.pitch + job.n_sums + (<Panels>job.panels).buffer_size()
    return job.memory + start + number * ((<Panels>job.panels).width + 1) * HEIGHT


cdef inline Py_ssize_t copy_weights(Sums* job, Py_ssize_t index, double* out) noexcept nogil:
    """Those of a panel, with zeros after them. Returns their number."""
    cdef Py_ssize_t i, count = min((<Panels>job.panels).n - index * HEIGHT, <Py_ssize_t>HEIGHT)
    for i in range(HEIGHT):
        out[i] = job.weights[index * HEIGHT + i] if i < count else 0
    return count


cdef int add_grams(void* task, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Rows with labels are dealt out to a panel for each, which is added to its matrix when it is full."""
    cdef Sums* job = <Sums*>task
    cdef Py_ssize_t index, i, j, label, count, width = (<Panels>job.panels).width
    cdef double* sums = job.memory + part * job.pitch
    cdef Py_ssize_t* filled = job.filled + part * (job.n_labels + 8)
    cdef double weights[HEIGHT]
    cdef const double* panel
    cdef double* row
    for index in range(start, stop):
        panel, count = (<Panels>job.panels).panel(index, sums + job.n_sums), copy_weights(job, index, weights)
        if not job.n_labels:
            add_gram(panel, width, count, weights, sums, width)
            continue
        for i in range(count):
            label = job.labels[index * HEIGHT + i]
            row = scratch(job, part, label) + filled[label]
            for j in range(width):
                row[j * HEIGHT] = panel[j * HEIGHT + i]
            row[width * HEIGHT] = weights[i]
            filled[label] += 1
            if filled[label] == HEIGHT:
                flush(job, part, label)
    return 0


cdef void flush(Sums* job, Py_ssize_t part, Py_ssize_t label) noexcept nogil:
    cdef Py_ssize_t width = (<Panels>job.panels).width
    cdef Py_ssize_t* filled = job.filled + part * (job.n_labels + 8) + label
    cdef double* panel = scratch(job, part, label)
    cdef double* weights = panel + width * HEIGHT
    add_gram(panel, width, filled[0], weights, job.memory + part * job.pitch + label * width * width, width)
    memset(weights, 0, HEIGHT * sizeof(double))
    filled[0] = 0


cdef int add_moments(void* task, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Sums* job = <Sums*>task
    cdef Py_ssize_t index, count, width = (<Panels>job.panels).width
    cdef double* sums = job.memory + part * job.pitch
    cdef double weights[HEIGHT]
    cdef const double* panel
    for index in range(start, stop):
        panel, count = (<Panels>job.panels).panel(index, sums + job.n_sums), copy_weights(job, index, weights)
        square(panel, width * HEIGHT, scratch(job, part, 0))
        add_products(panel, width, count, weights, 1, sums)
        add_products(scratch(job, part, 0), width, count, weights, 1, sums + width)
    return 0


cdef vectorised standardise(
    const double* column, Py_ssize_t stride, Py_ssize_t count, double centre, double scale, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    if column == out:  # each case is a vector loop of its own
        for i in range(count):
            out[i] = (out[i] - centre) * scale
    elif stride == 1:
        for i in range(count):
            out[i] = (column[i] - centre) * scale
    else:
        for i in range(count):
            out[i] = (column[i * stride] - centre) * scale


cdef vectorised square(const double* values, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = values[i] * values[i]
