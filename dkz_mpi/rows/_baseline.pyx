"""The kernel, compiled for any processor, and the test for what this one can do."""

include "kernel.pxi"

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define DKZ_HAS(feature) (__builtin_cpu_supports(feature) != 0)
    #else
    #define DKZ_HAS(feature) 0
    #endif
    #define DKZ_AVX2 (DKZ_HAS("avx2") && DKZ_HAS("fma"))
    #define DKZ_AVX512 (DKZ_AVX2 && DKZ_HAS("avx512f") && DKZ_HAS("avx512vl"))
    """
    bint DKZ_AVX2
    bint DKZ_AVX512


def instruction_sets():
    """The builds that this processor can run, fastest first."""
    usable = {"avx512": DKZ_AVX512, "avx2": DKZ_AVX2, "baseline": True}
    return [name for name in usable if usable[name]]
