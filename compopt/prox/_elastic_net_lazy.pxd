cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    # Written so that NaN passes through, and a run that blew up is seen to.
    x = lower if x < lower else x
    return upper if x > upper else x


cdef inline double soft(double x, double threshold) noexcept nogil:
    return x - clip(x, -threshold, threshold)
