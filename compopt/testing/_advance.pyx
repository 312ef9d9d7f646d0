from compopt.prox.base cimport CatchUp


def advance(
    CatchUp lazy not None, double[:, ::1] state, double[:, ::1] totals, const Py_ssize_t[::1] features,
    double now
):
    """Call `CatchUp.advance`, which Python cannot reach, as a kernel would."""
    cdef double* sums = NULL if totals is None else &totals[0, 0]
    cdef const Py_ssize_t* listed = &features[0] if len(features) else NULL
    lazy.advance(&state[0, 0], sums, listed, len(features), state.shape[1] // 3, now)
