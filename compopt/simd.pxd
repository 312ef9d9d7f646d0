# For plugin authors: loops that the compiler turns into vector instructions.
#
# vectorised     The return type of a cdef function that returns nothing. With GCC on x86-64 Linux it is
#                compiled for several instruction sets, and the loader picks the best that the CPU has.
# vector_exp(x)  exp(x). It is 0 below -708, and inf above 709.
# log1p_unit(x)  log(1 + x), for x in [0, 1].
#
# Unlike those of libm, the two functions do not stop a loop from being vectorised. All three are compiled
# into the plugin, which under GCC and clang needs -O3 -fno-math-errno -fno-trapping-math.

from compopt._simd cimport log1p_unit, vector_exp, vectorised
