"""The kernel, compiled for any processor, and the test for what this one can do."""

include "kernel.pxi"

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define DKZ_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define DKZ_AVX2 0
    #endif
    """
    bint DKZ_AVX2


def instruction_sets():
    """The builds that this processor can run, fastest first."""
    return ["avx2", "baseline"] if DKZ_AVX2 else ["baseline"]
