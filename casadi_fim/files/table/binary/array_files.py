"""The variables in NumPy and MATLAB files."""

import io
import math
import struct
import zipfile
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from casadi_fim.files.table.binary.arrays import Unusable, Variables, flattened
from casadi_fim.files.table.binary.hdf5 import MATLAB_OBJECT, hdf5_variables
from casadi_fim.files.table.decoding import within_limit
from casadi_fim.files.table.problems import Unreadable, parsing

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED_VARIABLE = 15
_PACKED_BLOCK = 2**14  # It unpacks to at most a thousand times as much.


def variables_in_file(data: bytes) -> Variables | None:
    """None if the file is of another kind."""
    if data.startswith(b"\x93NUMPY"):
        with parsing("a NumPy file"):
            array = _npy(data)
        if isinstance(array, Unusable):
            raise Unreadable(f"the file {array.reason}. Save a plain array of numbers.")
        return list(flattened("", array))
    if _HDF5 in (data[:8], data[512:520]):  # MATLAB 7.3 puts its own header first.
        return hdf5_variables(data)
    if (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI")) or _is_matlab_4(data):
        return _matlab_variables(data)
    return None


def _is_matlab_4(data: bytes) -> bool:
    """Instruments still write it. It has no signature, but begins with a type, a shape, a flag and a name's length."""
    headers = [struct.unpack_from(order + "5I", data) for order in "<>"] if len(data) > 20 else []
    return any(kind < 1053 and is_complex < 2 and 1 < length < 256 for kind, _, _, is_complex, length in headers)


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    return list(flattened("", {name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()}))


def _npy(data: bytes) -> np.ndarray | Unusable:
    file = io.BytesIO(data)
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unusable("holds Python objects, and unpickling them could run any code")
    within_limit(math.prod(shape) * max(dtype.itemsize, 1))
    return np.load(io.BytesIO(data), allow_pickle=False)


def _matlab_variables(data: bytes) -> Variables:
    from scipy.io import loadmat, whosmat

    with parsing("a MATLAB file"):
        _check_unpacked_size(data)
        with suppress(TypeError):  # An object has no shape to tell.
            within_limit(8 * sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    return list(flattened("", _without_objects({k: v for k, v in content.items() if not k.startswith("__")})))


def _check_unpacked_size(data: bytes) -> None:
    """Version 7 compresses each variable and does not state its size, and a struct's shape says nothing of it."""
    order, start, size = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and start + 8 <= len(data):
        kind, length = struct.unpack_from(order + "2I", data, start)
        start += 8 + length
        if kind != _COMPRESSED_VARIABLE:
            size += length
            continue
        inflater = zlib.decompressobj()
        for at in range(start - length, min(start, len(data)), _PACKED_BLOCK):
            within_limit(size := size + len(inflater.decompress(data[at : min(at + _PACKED_BLOCK, start)])))


def _without_objects(value: Any) -> Any:
    """A struct array, such as Simulink's `signals`, becomes `signals[0]`, `signals[1]` and so on."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        return MATLAB_OBJECT
    if not isinstance(value, dict):
        return value
    members: dict[str, object] = {}
    for name, member in value.items():
        if isinstance(member, MatlabOpaque) and name == "None":  # SciPy before 1.17 keeps the name inside.
            name = member[0][0].decode(errors="replace")
        if isinstance(member, list) and member and all(isinstance(entry, dict) for entry in member):
            members |= _struct_array(name, member)
        else:
            members[name] = _without_objects(member)
    return members


def _struct_array(name: str, entries: list[dict[str, Any]]) -> dict[str, Any]:
    if all(np.isscalar(value) for entry in entries for value in entry.values()):  # An entry for each sample.
        return {name: {field: [entry[field] for entry in entries] for field in entries[0]}}
    return {f"{name}[{k}]": _without_objects(entry) for k, entry in enumerate(entries)}
