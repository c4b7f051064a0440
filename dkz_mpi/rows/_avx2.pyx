"""The kernel, compiled for processors with AVX2."""

include "kernel.pxi"
