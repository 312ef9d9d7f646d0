cdef class QuadraticModel:
    cdef readonly Py_ssize_t size
    cdef readonly Py_ssize_t length
    cdef const double[::1] origin, diagonal
    cdef double[::1] state, scratch
    # In multiply-adds: the mean costs of `read` and of `add`, and all that has been spent.
    cdef readonly double read_cost, add_cost
    cdef public double work
    cdef bint is_formed  # whether the entries of H are stored
    cdef Py_ssize_t upcoming  # the first variable of the next block, which `block_move` may prefetch

    # H times the step so far is held in a state of `length` numbers, which is linear in the step.
    cdef void add(self, double* state, Py_ssize_t v, double amount) noexcept nogil
    cdef double read(self, const double* state, Py_ssize_t v) noexcept nogil

    cdef double slope(self, Py_ssize_t v) noexcept nogil
    cdef void move(self, Py_ssize_t v, double amount) noexcept nogil

    # The same for the variables from `first` to first + count.
    cdef void block_slopes(self, Py_ssize_t first, Py_ssize_t count, double* out) noexcept nogil
    cdef void block_move(self, Py_ssize_t first, Py_ssize_t count, const double* amounts) noexcept nogil

    # out = H[others, members] amounts.
    cdef void product(
        self, const Py_ssize_t* members, const double* amounts, Py_ssize_t count, const Py_ssize_t* others,
        Py_ssize_t n_others, double* out
    ) noexcept nogil

    # The change in the value under a step that would lead to the state `after`, less origin·step.
    cdef double bend(self, const double* step, const double* after) noexcept nogil
