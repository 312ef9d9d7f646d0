# Vector instructions picked at run time, and an exp and a log that a compiler can vectorise.
#
# A cdef function whose return type is `vectorised` is void. Where the toolchain allows, it is compiled once
# for each instruction set, and the loader picks the best that the CPU has.

cdef extern from *:
    """
    #ifndef COMPOPT_SIMD
    #define COMPOPT_SIMD
    #include <math.h>
    #include <stdint.h>
    #include <string.h>

    /* On AMD's Zen 5, AVX-512 takes a tenth off a path on a table. Loops that wait for memory gain nothing.
       clang 14 silently drops a static function that only clones call, unless it has -femit-all-decls. */
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(COMPOPT_BASELINE) && \\
        (!defined(__clang__) || __clang_major__ >= 15 || defined(COMPOPT_EMITS_ALL_DECLS))
      #if __GNUC__ >= 12
        #define COMPOPT_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
      #elif __clang_major__ >= 19
        #define COMPOPT_CLONES __attribute__((target_clones("arch=x86-64-v3", "default")))
      #else
        #define COMPOPT_CLONES __attribute__((target_clones("avx2", "default")))
      #endif
      #define compopt_uses_avx2() (__builtin_cpu_supports("avx2") != 0)
    #else
      #define COMPOPT_CLONES
      #define compopt_uses_avx2() 0
    #endif

    #if defined(__GNUC__)
      /* A helper that is not inlined into a clone would run on the baseline instructions. */
      #undef CYTHON_INLINE
      #define CYTHON_INLINE inline __attribute__((always_inline))
      #define compopt_prefetch(address) __builtin_prefetch(address)
      #define compopt_prefetch_far(address) __builtin_prefetch(address, 0, 2)
    #else
      #define compopt_prefetch(address) ((void)0)
      #define compopt_prefetch_far(address) ((void)0)
    #endif

    /* exp(r) - 1 for |r| <= ln(2)/2: the Taylor series, grouped so that its terms are independent. */
    static CYTHON_INLINE double compopt_expm1_reduced(double r) {
        double r2 = r * r, r4 = r2 * r2;
        double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
        double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
        double high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800.));
        return r + r2 * (low + r4 * (middle + r4 * high));
    }

    static CYTHON_INLINE double compopt_exp(double x) {
        /* Adding 1.5 * 2^52 rounds to an integer, and leaves that integer in the low bits. */
        double shifted = x * 1.4426950408889634 + 6755399441055744.;
        double n = shifted - 6755399441055744., power, result;
        double r = (x - n * 0.693147180369123816490) - n * 1.90821492927058770002e-10;
        uint64_t bits;
        memcpy(&bits, &shifted, 8);
        bits = (bits + 1023) << 52;
        memcpy(&power, &bits, 8);
        result = power + power * compopt_expm1_reduced(r);
        result = x < -708. ? 0. : result;
        return x > 709. ? INFINITY : result;
    }

    /* log(1 + x) for x in [0, 1], as 2 atanh(s) with |s| <= 0.172. */
    static CYTHON_INLINE double compopt_log1p_unit(double x) {
        double top = x > 0.4142 ? x - 1 : x, bottom = x > 0.4142 ? x + 3 : x + 2;
        double s = top / bottom, t = s * s, t2 = t * t, t4 = t2 * t2;
        double low = (1. / 3 + t * (1. / 5)) + t2 * (1. / 7 + t * (1. / 9));
        double middle = (1. / 11 + t * (1. / 13)) + t2 * (1. / 15 + t * (1. / 17));
        double series = low + t4 * (middle + t4 * (1. / 19 + t * (1. / 21)));
        return (x > 0.4142 ? 0.6931471805599453 : 0.) + 2 * (s + s * t * series);
    }
    #endif
    """
    ctypedef void vectorised "COMPOPT_CLONES void"
    bint uses_avx2 "compopt_uses_avx2"() noexcept nogil
    void prefetch "compopt_prefetch"(const void* address) noexcept nogil
    void prefetch_far "compopt_prefetch_far"(const void* address) noexcept nogil  # not into the first level
    double vector_exp "compopt_exp"(double x) noexcept nogil
    double expm1_reduced "compopt_expm1_reduced"(double r) noexcept nogil
    double log1p_unit "compopt_log1p_unit"(double x) noexcept nogil
