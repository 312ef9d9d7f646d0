"""Decimal text to the nearest double, whatever the locale."""

from cpython.object cimport PyObject
from libc.math cimport NAN, isnan
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

cdef extern from "Python.h":
    double PyOS_string_to_double(const char* text, char** end, PyObject* overflow) except? -1

cdef extern from *:
    """
    #if defined(_MSC_VER) && !defined(__clang__)
      #include <intrin.h>
      static int __builtin_clzll(unsigned __int64 x) {
          unsigned long top;
          _BitScanReverse64(&top, x);
          return 63 - (int)top;
      }
    #endif
    """
    int leading_zeros "__builtin_clzll"(uint64_t)

# Within this power of ten either way, 19 digits neither overflow nor become subnormal.
cdef enum:
    MAX_POWER = 280

# A power of ten lies in [mantissa, mantissa + 1) × 2^exponent, and the mantissa's top bit is set.
cdef struct Power:
    uint64_t mantissa
    int exponent


cdef inline int fill_powers(Power* powers) except -1:
    """Set `powers[k]` to 10^k, for k from -MAX_POWER to MAX_POWER."""
    cdef int k
    for k in range(-MAX_POWER, MAX_POWER + 1):
        exact = int("1" + "0" * (k + MAX_POWER)) << 1024
        exact //= int("1" + "0" * MAX_POWER)
        excess = exact.bit_length() - 64
        powers[k].mantissa, powers[k].exponent = exact >> excess, excess - 1024
    return 0


cdef inline bint is_space(char c) noexcept:
    return c == c' ' or c == c'\t'


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline const char* read_digits(const char* p, uint64_t* digits) noexcept:
    """Append a run of digits to `digits`, and return its end."""
    while is_digit(p[0]):
        digits[0] = 10 * digits[0] + (p[0] - c'0')
        p += 1
    return p


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept:
    """The top 64 bits of a × b."""
    cdef uint64_t mask = 0xFFFFFFFFULL
    cdef uint64_t middle = (a >> 32) * (b & mask) + ((a & mask) * (b & mask) >> 32)
    return (a >> 32) * (b >> 32) + (middle >> 32) + ((a & mask) * (b >> 32) + (middle & mask) >> 32)


cdef inline double scale(uint64_t digits, Power power) noexcept:
    """digits × power, correctly rounded, or NaN in the rare case that 64 bits cannot settle."""
    cdef int shift = leading_zeros(digits)
    # Both the power and the product are truncated, so the truth lies in [top, top + 2).
    cdef uint64_t top = high_product(digits << shift, power.mantissa)
    cdef int spare = 10 + <int>(top >> 63)
    cdef uint64_t half = 1ULL << (spare - 1), rest = top & (2 * half - 1)
    if rest == half or rest == half - 1:
        return NAN
    # The mantissa's leading bit, and any carry from rounding, add to the exponent field.
    cdef uint64_t bits = <uint64_t>(power.exponent + 64 - shift + spare + 1074) << 52
    cdef double value
    bits += (top >> spare) + (rest > half)
    memcpy(&value, &bits, sizeof(double))
    return value


cdef inline const char* read_number(const char* start, const Power* powers, double* out) except? NULL:
    """Parse the number at `start` and return its end, or NULL if there is none. `powers[k]` is 10^k."""
    cdef const char* first = start + (start[0] == c'-' or start[0] == c'+')
    cdef const char* point
    cdef char* end
    cdef uint64_t digits = 0
    cdef const char* p = read_digits(first, &digits)
    cdef int64_t count = p - first, power = 0, exponent = 0
    cdef bint negative
    if p[0] == c'.':
        point = p + 1
        p = read_digits(point, &digits)
        count += p - point
        power = point - p
    if count == 0:
        return NULL
    # 64 bits hold 19 digits, after any leading zeros.
    while count > 19 and (first[0] == c'0' or first[0] == c'.'):
        count -= first[0] == c'0'
        first += 1
    if p[0] == c'e' or p[0] == c'E':
        negative = p[1] == c'-'
        p += 1 + (negative or p[1] == c'+')
        if not is_digit(p[0]):
            return NULL
        while is_digit(p[0]):
            exponent = min(10 * exponent + (p[0] - c'0'), 1LL << 56)
            p += 1
        power += -exponent if negative else exponent

    cdef double value = NAN
    if count <= 19 and -MAX_POWER <= power <= MAX_POWER:
        value = scale(digits, powers[power]) if digits else 0
    if isnan(value):
        out[0] = PyOS_string_to_double(start, &end, NULL)
    else:
        out[0] = -value if start[0] == c'-' else value
    return p
