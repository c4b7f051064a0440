"""The kernel, compiled for processors with AVX512."""

include "kernel.pxi"
