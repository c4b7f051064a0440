# One vector register of doubles, as wide as this build's instruction set. To Cython it is a
# double, so that + and * pass through to C. Without GNU C it is one.

cdef extern from *:
    """
    #include <math.h>
    #if defined(__GNUC__)
    #if defined(__AVX__)
    #define DKZ_WIDTH 4
    #else
    #define DKZ_WIDTH 2
    #endif
    typedef double dkz_vec __attribute__((vector_size(8 * DKZ_WIDTH), aligned(8), may_alias));
    typedef float dkz_half __attribute__((vector_size(4 * DKZ_WIDTH), aligned(4), may_alias));
    #define DKZ_WIDEN(p) __builtin_convertvector(*(const dkz_half*)(p), dkz_vec)
    #define DKZ_PREFETCH(p) __builtin_prefetch(p, 0, 1)  /* to the second-level cache */
    #else
    #define DKZ_WIDTH 1
    typedef double dkz_vec;
    #define DKZ_WIDEN(p) (double)*(const float*)(p)
    #define DKZ_PREFETCH(p)
    #endif
    #define DKZ_LOAD(p, size) ((size) == 4 ? DKZ_WIDEN(p) : *(const dkz_vec*)(p))
    #define DKZ_STORE(p, v) (*(dkz_vec*)(p) = (v))
    static const dkz_vec dkz_zero = {0};
    static inline double dkz_sum(dkz_vec v) {
        double parts[DKZ_WIDTH];
        DKZ_STORE(parts, v);
        for (int half = DKZ_WIDTH / 2; half; half /= 2)
            for (int k = 0; k < half; k++) parts[k] += parts[k + half];
        return parts[0];
    }
    """
    ctypedef double vec "dkz_vec"
    enum:
        WIDTH "DKZ_WIDTH"
        STRIDE "(4 * DKZ_WIDTH)"
    const vec ZERO "dkz_zero"
    vec load "DKZ_LOAD"(const void*, size_t entry_size) noexcept nogil
    void store "DKZ_STORE"(void*, vec) noexcept nogil
    double across "dkz_sum"(vec) noexcept nogil
    void prefetch "DKZ_PREFETCH"(const void*) noexcept nogil
