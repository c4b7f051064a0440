"""Matrices in 300-bit arithmetic."""

import flint
import numpy as np


def exact(array):
    flint.ctx.prec = 300
    return flint.acb_mat(np.asarray(array, complex).reshape(len(array), -1).tolist())


def rounded(matrix):
    entries = [complex(value.mid()) for value in matrix.entries()]
    return np.reshape(entries, (matrix.nrows(), matrix.ncols()))


def largest(matrix):
    return np.abs(rounded(matrix)).max()
