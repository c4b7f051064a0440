"""The trace: a table with a header, and a line for each message along the tree.

Its header is its version. The estimate follows the fields of a `Message`, as ``x0``, ``x1`` and so
on. If it is complex, the columns ``x0 imaginary`` and so on come after those.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.io.output.atomic import replacing
from dkz_mpi.parallel.trace import Message


def write_trace(path: str, messages: Sequence[Message], unknowns: int) -> None:
    """Each number has the digits that give it back exactly."""
    is_complex = any(np.iscomplexobj(message.estimate) for message in messages)
    header = [*Message._fields[:-1], *(f"x{j}" for j in range(unknowns))]
    if is_complex:
        header += [f"x{j} imaginary" for j in range(unknowns)]
    with replacing(path) as file:
        file.write(f"{','.join(header)}\n".encode())
        for *fields, x in messages:
            numbers = np.concatenate([np.real(x), np.imag(x)]) if is_complex else np.real(x)
            file.write(f"{','.join(map(str, [*fields, *numbers.tolist()]))}\n".encode())
