"""The variables in NumPy, MATLAB and HDF5 files."""

import io
import math
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from casadi_fim.files.extras import import_extra
from casadi_fim.files.table.binary.arrays import Unusable, Variables, flattened
from casadi_fim.files.table.decoding import within_limit
from casadi_fim.files.table.problems import Unreadable, parsing

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MATLAB_OBJECT = Unusable(
    "is a MATLAB object, such as a table, which only MATLAB can read; table2struct(T, 'ToScalar', true) converts one"
)


def variables_in_file(data: bytes) -> Variables | None:
    """None if the file is of another kind."""
    if data.startswith(b"\x93NUMPY"):
        with parsing("a NumPy file"):
            array = _npy(data)
        if isinstance(array, Unusable):
            raise Unreadable(f"the file {array.reason}. Save a plain array of numbers.")
        return list(flattened("", array))
    if _HDF5 in (data[:8], data[512:520]):  # MATLAB 7.3 puts its own header first.
        return _hdf5_variables(data)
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

    with parsing("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        with suppress(TypeError):  # An object has no shape to tell.
            within_limit(8 * sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    return list(flattened("", _without_objects({k: v for k, v in content.items() if not k.startswith("__")})))


def _without_objects(value: Any) -> Any:
    """A struct array, such as Simulink's `signals`, becomes `signals[0]`, `signals[1]` and so on."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        return _MATLAB_OBJECT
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


def _hdf5_variables(data: bytes) -> Variables:
    h5py = import_extra("h5py", "matlab", "Reading a MATLAB 7.3 or HDF5 file")
    with parsing("a MATLAB 7.3 or HDF5 file"), h5py.File(io.BytesIO(data), "r") as file:
        datasets: dict[str, Any] = {}
        # This walk follows no link, so it stays within the file.
        file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
        datasets = {
            name: item for name, item in datasets.items() if not name.startswith("#") and item.shape is not None
        }
        within_limit(sum(item.nbytes for item in datasets.values()))
        return [pair for name, item in datasets.items() for pair in _dataset(name.replace("/", "."), item)]


def _dataset(name: str, dataset: Any) -> Iterator[tuple[str, np.ndarray | Unusable]]:
    kind = dataset.attrs.get("MATLAB_class")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if dataset.external or dataset.is_virtual:
        yield name, Unusable("keeps its values in another file")
    elif kind is None:
        yield from flattened(name, dataset[()])
    elif "MATLAB_object_decode" in dataset.attrs:
        yield name, _MATLAB_OBJECT
    elif not kind.startswith(_MATLAB_NUMBERS) or dataset.dtype.names:
        yield name, Unusable(f"is a MATLAB {'complex' if dataset.dtype.names else kind} array")
    else:  # An empty array is stored as its dimensions, and any other with its axes reversed.
        yield name, np.empty(0) if dataset.attrs.get("MATLAB_empty") else np.transpose(dataset[()])
