"""Opens NumPy, MATLAB, Octave, HDF5 and text files as named arrays.

A file is known by its first bytes, not by its name. Shapes come from headers where the format has
them, so that an array past the size limit is refused before it is read.
"""

import contextlib
import errno
import gzip
import io
import os
import shlex
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from mimo_bench.errors import InputError, one_line
from mimo_bench.files.text import read_text
from mimo_bench.files.variables import (
    MOST_ENTRIES,
    NO_NUMBERS,
    Node,
    Variable,
    Variables,
    Writer,
    cell,
    flattened,
)
from mimo_bench.values import Array

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64))}
_MATLAB_WORDS = {"char", "string", "datetime", "duration", "categorical", "function_handle"}
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))
_MOST_UNZIPPED = 32 * MOST_ENTRIES  # bytes
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# For what could run code: the module that loads it, the call, and how an entry becomes an array.
_LOADERS = {
    "a PyTorch file": (
        "torch",
        "torch.load(file, map_location='cpu', weights_only=False)",
        "v.numpy(force=True) if torch.is_tensor(v) else v",
    ),
    "a pickle": ("pickle", "pickle.load(file, encoding='latin1')", "v"),
    "an array of pickled objects": ("pickle", "numpy.load(file, allow_pickle=True).tolist()", "v"),
}


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[Variables]:
    """The variables of a file, which can be read until the block ends."""

    def guarded(read: Callable[[], Array]) -> Array:
        with _explained(path):
            return read()

    with contextlib.ExitStack() as opened:
        with _explained(path):
            nodes = _nodes(path, opened.enter_context(path.open("rb")), opened)
            found = {k: v for name in nodes for k, v in flattened(nodes[name], name).items()}
        yield {k: v and replace(v, read=partial(guarded, v.read)) for k, v in found.items()}


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has many errors of its own for a bad file
        # A bad offset in a file gives EINVAL. Any other number is the system's refusal.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
        raise InputError(
            f"{path} is truncated or damaged ({one_line(error, 100)}); save or copy it again"
        ) from error


def _nodes(path: Path, file: IO[bytes], opened: contextlib.ExitStack) -> dict[str, Node]:
    if not file.seekable():
        file = io.BytesIO(file.read())
    head = _bytes_at(file, 0, 128)
    if is_gzipped := head.startswith(b"\x1f\x8b"):
        file = io.BytesIO(gzip.GzipFile(fileobj=file).read(_MOST_UNZIPPED + 1))
        if file.getbuffer().nbytes > _MOST_UNZIPPED:
            raise InputError(f"{path} unpacks to over 2 GiB; save a part of it")
        head = _bytes_at(file, 0, 128)
    if head.startswith(b"\x93NUMPY"):
        node = _npy(file)
        if node is None:
            raise _unopened(path, "an array of pickled objects", is_gzipped)
        return {"array": node}
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _npz(path, opened.enter_context(zipfile.ZipFile(file)), opened)
    if any(_bytes_at(file, at, 8) == _HDF5_SIGNATURE for at in (0, *(512 << k for k in range(16)))):
        root = opened.enter_context(_open_hdf5(path, file))
        return _hdf5_group(path, root, head.startswith(b"MATLAB"), set())
    if head.startswith(b"MATLAB") or head[124:] in (b"\0\1IM", b"\1\0MI"):
        return _mat5(file, "<" if head[126:] == b"IM" else ">")
    if _is_mat4(head):
        return _mat(file)
    if head.startswith(b"Octave-1-"):
        raise InputError(f"{path} is in Octave's own binary format; load it there and use save -v7")
    if path.suffix.lower() in (".pt", ".pth") or head.startswith(b"\x80\2\x8a\nl\xfc\x9c"):
        raise _unopened(path, "a PyTorch file", is_gzipped)
    if path.suffix.lower() in (".pkl", ".pickle") or b"\x80\2" <= head[:2] <= b"\x80\5":
        raise _unopened(path, "a pickle", is_gzipped)
    return read_text(path, file.read())


def _bytes_at(file: IO[bytes], place: int, count: int) -> bytes:
    file.seek(place)
    found = file.read(count)
    file.seek(0)
    return found


def _unopened(path: Path, kind: str, is_gzipped: bool = False) -> InputError:
    """Offers a command that saves an array as .npy, and a dictionary's numbers as .npz."""
    module, loader, entry = _LOADERS[kind]
    opener = "gzip.open" if is_gzipped else "open"
    code = (
        f"import gzip, numpy, {module}; file = {opener}({str(path)!r}, 'rb'); data = {loader}; "
        "flat = lambda k, v: [p for j in v for p in flat(f'{k}.{j}', v[j])] if isinstance(v, dict) "
        f"else [] if isinstance(v, str | None) else [(k[1:], {entry})]; "
        f"arrays = dict(flat('', data)); to = {str(path.with_name(f'{path.stem}-plain'))!r}; "
        "numpy.save(to, arrays['']) if '' in arrays else numpy.savez(to, **arrays)"
    )
    quoted = shlex.quote(code) if set(code) & set('"$`\\!') and os.name != "nt" else f'"{code}"'
    return InputError(
        f"{path} is {kind}, which could run code and is not opened; if you trust it, convert it to "
        f"{path.stem}-plain.npy, or .npz for a dictionary, with: python -c {quoted}"
    )


def _npz(path: Path, archive: zipfile.ZipFile, opened: contextlib.ExitStack) -> dict[str, Node]:
    names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        raise _unopened(path, "a PyTorch file")
    members = [name for name in names if name.endswith(".npy")]
    if names and not members:
        raise InputError(f"{path} is a spreadsheet or an archive; save it as CSV, or unpack it")
    return {name[:-4]: _npy(opened.enter_context(archive.open(name))) for name in members}


def _npy(file: IO[bytes]) -> Node:
    form = np.lib.format
    is_first_version = form.read_magic(file) == (1, 0)
    header = form.read_array_header_1_0 if is_first_version else form.read_array_header_2_0
    shape, _, dtype = header(file)

    def read() -> Array:
        file.seek(0)
        return _joined(form.read_array(file, allow_pickle=False))

    if _is_numeric(dtype):
        return Variable(shape, read, "numpy", plain=dtype.kind != "b")
    return None if dtype.kind in "OV" else NO_NUMBERS


def _is_numeric(dtype: np.dtype[np.void]) -> bool:
    if dtype.names and tuple(name.lower() for name in dtype.names) in _COMPLEX_FIELDS:
        return all(dtype[part].kind in "iuf" for part in dtype.names)
    return dtype.kind in "biufc"


def _joined(array: Array) -> Array:
    if array.dtype.names is None:
        return array
    real, imaginary = array.dtype.names
    return np.asarray(array[real] + 1j * array[imaginary])


def _is_mat4(head: bytes) -> bool:
    """Version 4 has no signature, but starts with five small integers."""
    headers = [struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff")) for order in "<>"]
    return any(kind < 1053 and imag < 2 and 0 < name < 4096 for kind, _, _, imag, name in headers)


def _mat5(file: IO[bytes], byte_order: str) -> dict[str, Node]:
    """Variable by variable, since SciPy cannot list a file that holds a MATLAB object."""
    from scipy.io.matlab import MatlabOpaque, loadmat, varmats_from_mat

    nodes: dict[str, Node] = {}
    for name, part in varmats_from_mat(file):
        (length,) = struct.unpack(f"{byte_order}I", _bytes_at(part, 132, 4))
        if part.getbuffer().nbytes < 136 + length:
            raise EOFError(f"{name} is cut short")
        if not name:  # MATLAB's own storage for objects
            continue
        try:
            nodes |= _mat(part)
        except TypeError:
            (value,) = (each for key, each in loadmat(part).items() if not key.startswith("__"))
            if not isinstance(value, MatlabOpaque):
                raise
            if name == "None":  # before SciPy 1.18 an object's name is its first field
                label = value[0][0]
                name = label.decode() if isinstance(label, bytes) else "object"
            nodes[name] = _mat_object(value)
    return nodes


def _mat_object(value: Array) -> Node:
    words = {each.decode() if isinstance(each, bytes) else str(each) for each in value.flat[0]}
    return NO_NUMBERS if words & _MATLAB_WORDS else None


def _mat(file: IO[bytes]) -> dict[str, Node]:
    from scipy.io import loadmat, whosmat

    def read(name: str, **options: bool) -> Any:
        return loadmat(file, variable_names=[name], **options)[name]

    nodes: dict[str, Node] = {}
    for name, shape, kind in whosmat(file):
        if kind in _MATLAB_NUMBERS:
            nodes[name] = Variable(shape, partial(read, name), "matlab")
        elif kind in ("cell", "struct", "sparse", "logical"):
            nodes[name] = None
            with contextlib.suppress(TypeError):  # SciPy's error for a member that it does not know
                nodes[name] = _mat_node(read(name), cache(partial(read, name, mat_dtype=True)))
        else:
            nodes[name] = NO_NUMBERS if kind in ("char", "function") else None
    return nodes


def _mat_node(value: Any, typed: Callable[[], Any]) -> Node:
    """`typed` gives `value` in MATLAB's types, which tell logical from uint8 but lose complex."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    def inner(key: str | tuple[int, ...]) -> Node:
        return _mat_node(value[key], lambda: typed()[key])

    if issparse(value):
        return Variable(value.shape, value.toarray, "matlab", plain=False)
    if isinstance(value, MatlabOpaque):
        return _mat_object(value)
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return NO_NUMBERS
    if value.dtype.names:
        cells = {name: np.asarray(inner(name)) for name in value.dtype.names}
        return {name: each.item() if each.size == 1 else each for name, each in cells.items()}
    if value.dtype.kind == "O":
        return cell([inner(index[::-1]) for index in np.ndindex(value.shape[::-1])], value.shape)
    if not _is_numeric(value.dtype):
        return NO_NUMBERS
    read = typed if value.dtype == np.uint8 else lambda: value
    return Variable(value.shape, read, "matlab", plain=False)


def _open_hdf5(path: Path, file: IO[bytes]) -> "File":
    import h5py

    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its filters)
    try:
        return h5py.File(file if isinstance(file, io.BytesIO) else path, "r")
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):  # a disk without locks
            return h5py.File(file, "r")
        if "unable to lock" in str(error).lower() or "already open" in str(error):
            raise InputError(
                f"{path} is locked by a program that is writing it; close it there, or run "
                f"h5clear -s {shlex.quote(str(path))} if that program has crashed"
            ) from error
        raise


def _hdf5_group(
    path: Path, group: "Group", from_matlab: bool, seen: set[object]
) -> dict[str, Node]:
    """The members of a group, with those of plain groups inside it as `group/name`."""
    import h5py

    nodes: dict[str, Node] = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if item.id in seen or isinstance(item, h5py.Datatype):
            continue
        seen.add(item.id)
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            nodes[name] = _octave_node(path, item)
        elif "MATLAB_class" in item.attrs or (from_matlab and isinstance(item, h5py.Dataset)):
            nodes[name] = _matlab_node(path, item)
        elif isinstance(item, h5py.Dataset):
            nodes[name] = _dataset(path, item, "hdf5")
        else:
            members = _hdf5_group(path, item, from_matlab, seen)
            nodes |= {f"{name}/{key}": each for key, each in members.items()}
    return nodes


def _matlab_node(path: Path, item: "Group | Dataset") -> Node:
    """A variable of a v7.3 file. Cells and struct arrays hold references."""
    import h5py

    kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
    if kind in _MATLAB_WORDS or item.attrs.get("MATLAB_empty"):
        return NO_NUMBERS
    if "MATLAB_sparse" in item.attrs:
        if "data" not in item:
            return NO_NUMBERS
        return _sparse(item["data"], item["ir"], item["jc"], int(item.attrs["MATLAB_sparse"]))
    if isinstance(item, h5py.Group):
        return {name: _matlab_node(path, item[name]) for name in item}
    if h5py.check_ref_dtype(item.dtype):
        file = item.file
        return cell([_matlab_node(path, file[each]) for each in item[()].flat], item.shape[::-1])
    if kind in _MATLAB_NUMBERS or kind == "logical":
        return _dataset(path, item, "matlab", kind == "logical")
    return None


def _octave_node(path: Path, group: "Group") -> Node:
    """A variable of `save -hdf5`: a group with its `type` and its `value`."""
    kind, value = group["type"][()].decode(), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return NO_NUMBERS
    if kind == "cell":
        entries = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return cell([_octave_node(path, value[n]) for n in entries], tuple(value["dims"][()][::-1]))
    if kind in ("struct", "scalar struct"):
        return {name: _octave_node(path, value[name]) for name in value}
    if kind.startswith("sparse"):
        return _sparse(value["data"], value["ridx"], value["cidx"], int(value["nr"][()]))
    if kind.endswith(("matrix", "scalar", "bool")):
        return _dataset(path, value, "octave-hdf5", "bool" in kind)
    return None if kind in ("class", "object") else NO_NUMBERS


def _sparse(data: "Dataset", rows: "Dataset", starts: "Dataset", height: int) -> Variable:
    shape = (height, starts.size - 1)

    def read() -> Array:
        columns = np.repeat(np.arange(shape[1]), np.diff(starts[()].ravel().astype(int)))
        values = _joined(data[()]).ravel()[: len(columns)]
        dense = np.zeros(shape, values.dtype)
        dense[rows[()].ravel()[: len(columns)], columns] = values
        return dense

    return Variable(shape, read, "matlab", plain=False)


def _dataset(path: Path, item: "Dataset", writer: Writer, is_logical: bool = False) -> Node:
    import h5py

    if item.shape is None or not _is_numeric(item.dtype):
        return None if item.dtype.kind == "V" else NO_NUMBERS
    # Data kept in other files would be read as zeros wherever such a file is missing.
    if item.external or item.is_virtual:
        return None

    def read() -> Array:
        try:
            array = _joined(np.asarray(item[()]))
        except OSError as error:
            properties = item.id.get_create_plist()
            for index in range(properties.get_nfilters()):
                number = properties.get_filter(index)[0]
                if not h5py.h5z.filter_avail(number):
                    raise InputError(
                        f"{path} is compressed with HDF5 filter {number}, which is missing here; "
                        "pip install hdf5plugin, or save it with gzip or no compression"
                    ) from error
            raise
        array = array.astype(bool) if is_logical else array
        return array if writer == "hdf5" else array.T

    shape = item.shape if writer == "hdf5" else item.shape[::-1]
    return Variable(shape, read, writer, plain=not is_logical and item.dtype.kind != "b")
