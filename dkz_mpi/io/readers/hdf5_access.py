"""Open HDF5 files, and make sure that a dataset's numbers are all within reach.

HDF5 reads whatever it cannot find of a virtual or an external dataset as zeros, without a word.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import count, takewhile
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import library, reading
from dkz_mpi.phrases import printable

# File systems without locks. The last is ENOTSUPP, which Cray's DVS lets out of the kernel.
_NO_LOCKS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524}
_DEEPEST = 16  # virtual datasets made of virtual datasets


def _h5py(path: str) -> Any:
    return library("h5py", "hdf5", path, "HDF5 or MATLAB 7.3")


def _file(path: str) -> Any:
    """Locks are tried first, since they show that a file is still being written."""
    try:
        return _h5py(path).File(path, "r", locking="best-effort")
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise InputError(f"{path}: another program has it open for writing") from error
        if error.errno not in _NO_LOCKS:
            raise
    return _h5py(path).File(path, "r", locking=False)


@contextmanager
def opened(path: str, name: str = "/") -> Iterator[Any]:
    """A group or a dataset. Whatever goes wrong while it is open becomes `InputError`."""
    with reading(path, "HDF5"), _file(path) as file:
        yield file[name]


def _check_filters(dataset: Any, where: str) -> None:
    creation, is_available = dataset.id.get_create_plist(), _h5py("").h5z.filter_avail
    for code, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not is_available(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not is_available(code):
            raise InputError(
                f"{where}: is compressed with the HDF5 filter {code}, which needs a plugin; "
                "pip install hdf5plugin, or set HDF5_PLUGIN_PATH"
            )


def _raw_files(dataset: Any) -> list[tuple[str, int, int]]:
    """The path, the offset and the size of each piece of a dataset's external storage."""
    folder = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    return [(os.path.join(folder, name), at, size) for name, at, size in dataset.external or ()]


def _check_external(dataset: Any, where: str) -> None:
    """Raw files beside the HDF5 file must be long enough."""
    left = dataset.nbytes
    for path, offset, room in _raw_files(dataset):
        size = min(room, left)
        if size and not (os.path.isfile(path) and os.path.getsize(path) >= offset + size):
            raise InputError(f"{where}: its numbers are in {path!r}, which is missing or truncated")
        left -= size


def _source_path(parent: str, name: str, variable: str = "HDF5_VDS_PREFIX") -> str | None:
    """Where HDF5 will find a file that ``parent`` names. ``variable`` lists further folders."""
    if name == ".":
        return parent
    here = os.path.dirname(os.path.abspath(parent))
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", here).split(os.pathsep)
    folders = [*filter(None, prefixes), here, "", os.path.dirname(os.path.realpath(parent))]
    relative = os.path.basename(name) if os.path.isabs(name) else name
    paths = [os.path.join(folder, relative) for folder in folders]
    if os.path.isabs(name):
        paths.insert(0, name)
    return next(filter(os.path.isfile, paths), None)


def _covers(source: Any, mapping: Any) -> bool:
    """Whether a source dataset has all the entries that are taken from it."""
    h5s, space = _h5py("").h5s, mapping.src_space
    if space.get_select_type() == h5s.SEL_ALL:
        return bool(source.size >= mapping.vspace.get_select_npoints())
    if space.get_select_type() == h5s.SEL_NONE:
        return True
    if space.is_regular_hyperslab() and h5s.UNLIMITED in sum(space.get_regular_hyperslab()[2:], ()):
        return True  # the virtual dataset grows with it
    ends = space.get_select_bounds()[1]
    return len(ends) == source.ndim and all(map(int.__lt__, ends, source.shape))


def check_storage(dataset: Any, where: str, depth: int = 0) -> None:
    """Raise `InputError` if some of a dataset is out of reach."""
    if not dataset.is_virtual:
        if dataset.size and not (dataset.id.get_storage_size() or dataset.fillvalue):
            sizes = " x ".join(map(str, dataset.shape)) or "1"
            raise InputError(f"{where}: this {sizes} dataset was never written")
        _check_external(dataset, where)
        _check_filters(dataset, where)
        return
    if depth == _DEEPEST:
        raise InputError(f"{where}: its virtual datasets nest deeper than the limit of {_DEEPEST}")
    sources: dict[tuple[str, str], list[Any]] = {}
    for mapping in dataset.virtual_sources():
        names = mapping.file_name, mapping.dset_name
        if not any("%b" in name.replace("%%", "") for name in names):  # as many as there are
            file, name = (name.replace("%%", "%") for name in names)
            sources.setdefault((file, name), []).append(mapping)
    for (file, name), mappings in sources.items():
        fault = f"{where}: is a virtual dataset, and its source {f'{file}:{name}'!r} is"
        if (path := _source_path(dataset.file.filename, file)) is None:
            raise InputError(f"{fault} missing")
        with opened(path) as root:
            source = root.get(name)
            if getattr(source, "shape", None) is None:
                raise InputError(f"{fault} missing")
            if not all(_covers(source, mapping) for mapping in mappings):
                raise InputError(f"{fault} too small")
            check_storage(source, printable(f"{path}:{name}"), depth + 1)


def linked_files(path: str) -> set[str]:
    """The files that this one leads to, by links, virtual datasets and external storage.

    A file that cannot be read leads nowhere. The reader will say what is wrong with it.
    """
    start = os.path.realpath(path)
    waiting, seen, raw = [path], {start}, set[str]()
    while waiting:
        with suppress(InputError), opened(waiting.pop()) as root:
            for other, is_raw in _references(root):
                if is_raw:
                    raw.add(other)
                elif (real := os.path.realpath(other)) not in seen:
                    seen.add(real)
                    waiting.append(other)
    return seen - {start} | raw


def _references(root: Any) -> Iterator[tuple[str, bool]]:
    """The files that one file names, each with whether it holds raw numbers and is no HDF5."""
    h5py, parent, names = _h5py(""), root.file.filename, list[bytes]()
    root.id.links.visit(names.append)
    for name in names:
        link = root.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            if path := _source_path(parent, link.filename, "HDF5_EXT_PREFIX"):
                yield path, False
        elif isinstance(link, h5py.HardLink) and isinstance(node := root[name], h5py.Dataset):
            yield from ((path, True) for path, *_ in _raw_files(node))
            for mapping in node.virtual_sources() if node.is_virtual else ():
                yield from ((path, False) for path in _sources(parent, mapping.file_name))


def _sources(parent: str, pattern: str) -> Iterator[str]:
    """The files of one mapping of a virtual dataset. ``%b`` counts from 0, up to the first gap."""
    pieces = pattern.split("%%")
    numbers = count() if any("%b" in piece for piece in pieces) else [0]
    names = ("%".join(piece.replace("%b", str(k)) for piece in pieces) for k in numbers)
    return filter(None, takewhile(bool, (_source_path(parent, name) for name in names)))
