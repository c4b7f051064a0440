"""Open HDF5 files, and make sure that a dataset's numbers are all within reach.

HDF5 reads whatever it cannot find of a virtual or an external dataset as zeros, without a word.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import library, reading
from dkz_mpi.phrases import printable

# File systems without locks. The last is ENOTSUPP, which Cray's DVS lets out of the kernel.
_NO_LOCKS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524}
_DEEPEST = 16  # virtual datasets made of virtual datasets


@contextmanager
def opened(path: str, name: str = "/") -> Iterator[Any]:
    """A group or a dataset. Whatever goes wrong while it is open becomes `InputError`."""
    h5py = library("h5py", "hdf5", path, "HDF5 or MATLAB 7.3")
    with reading(path, "HDF5"):
        try:  # locks show that a file is still being written
            file = h5py.File(path, "r", locking="best-effort")
        except OSError as error:
            if error.errno == errno.EAGAIN:
                raise InputError(f"{path}: another program has it open for writing") from error
            if error.errno not in _NO_LOCKS:
                raise
            file = h5py.File(path, "r", locking=False)
        with file:
            yield file[name]


def _source_path(parent: str, name: str) -> str | None:
    """Where HDF5 will find a file that a virtual dataset in ``parent`` names."""
    if name == ".":
        return parent
    here = os.path.dirname(os.path.abspath(parent))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", here).split(os.pathsep)
    folders = [*filter(None, prefixes), here, "", os.path.dirname(os.path.realpath(parent))]
    relative = os.path.basename(name) if os.path.isabs(name) else name
    paths = [os.path.join(folder, relative) for folder in folders]
    if os.path.isabs(name):
        paths.insert(0, name)
    return next(filter(os.path.isfile, paths), None)


def _covers(source: Any, mapping: Any) -> bool:
    """Whether a source dataset has all the entries that are taken from it."""
    from h5py import h5s

    space = mapping.src_space
    if space.get_select_type() == h5s.SEL_ALL:
        return bool(source.size >= mapping.vspace.get_select_npoints())
    if space.get_select_type() == h5s.SEL_NONE:
        return True
    if space.is_regular_hyperslab() and h5s.UNLIMITED in sum(space.get_regular_hyperslab()[2:], ()):
        return True  # the virtual dataset grows with it
    ends = space.get_select_bounds()[1]
    return len(ends) == source.ndim and all(map(int.__lt__, ends, source.shape))


def _check_stored(dataset: Any, where: str) -> list[str]:
    """Refuse a dataset that is not virtual, if it cannot be read. Returns its raw files."""
    from h5py import h5z

    if dataset.size and not (dataset.id.get_storage_size() or dataset.fillvalue):
        sizes = " x ".join(map(str, dataset.shape)) or "1"
        raise InputError(f"{where}: this {sizes} dataset was never written")
    creation = dataset.id.get_create_plist()
    for code, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not h5z.filter_avail(code):
            raise InputError(
                f"{where}: is compressed with the HDF5 filter {code}, which needs a plugin; "
                "pip install hdf5plugin, or set HDF5_PLUGIN_PATH"
            )
    folder = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    left, paths = dataset.nbytes, []
    for name, offset, room in dataset.external or ():
        paths.append(path := os.path.join(folder, name))
        size = min(room, left)
        if size and not (os.path.isfile(path) and os.path.getsize(path) >= offset + size):
            raise InputError(f"{where}: its numbers are in {path!r}, which is missing or truncated")
        left -= size
    return paths


def stored_in(dataset: Any, where: str, depth: int = 0) -> list[str]:
    """The files that hold a dataset's numbers. Raises `InputError` if some are out of reach."""
    paths = [dataset.file.filename]
    if not dataset.is_virtual:
        return paths + _check_stored(dataset, where)
    if depth == _DEEPEST:
        raise InputError(f"{where}: its virtual datasets nest deeper than the limit of {_DEEPEST}")
    sources: dict[tuple[str, str], list[Any]] = {}
    for mapping in dataset.virtual_sources():
        sources.setdefault((mapping.file_name, mapping.dset_name), []).append(mapping)
    for (file, name), mappings in sources.items():
        fault = f"{where}: is a virtual dataset, and its source {f'{file}:{name}'!r} is"
        path = _source_path(paths[0], file)
        if path is None:
            raise InputError(f"{fault} missing")
        with opened(path) as root:
            if getattr(source := root.get(name), "shape", None) is None:
                raise InputError(f"{fault} missing")
            if not all(_covers(source, mapping) for mapping in mappings):
                raise InputError(f"{fault} too small")
            paths += stored_in(source, printable(f"{path}:{name}"), depth + 1)
    return paths
