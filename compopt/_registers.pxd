# A vector register of numbers, for tiles that a compiler would not keep in registers by itself.

cdef extern from *:
    """
    #if defined(__GNUC__)
      typedef double compopt_vector __attribute__((vector_size(32), aligned(8), may_alias));
      #define COMPOPT_ZEROS ((compopt_vector){0, 0, 0, 0})
      #define compopt_total(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
    #else
      typedef double compopt_vector;
      #define COMPOPT_ZEROS 0.0
      #define compopt_total(v) (v)
    #endif
    #define COMPOPT_LANES ((int)(sizeof(compopt_vector) / sizeof(double)))
    """
    ctypedef double Vector "compopt_vector"
    const Vector ZEROS "COMPOPT_ZEROS"
    const int LANES "COMPOPT_LANES"
    double total "compopt_total"(Vector v) noexcept nogil
