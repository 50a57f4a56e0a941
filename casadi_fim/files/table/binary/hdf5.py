"""The variables in an HDF5 file, which is also what MATLAB 7.3 writes."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from casadi_fim.files.extras import import_extra
from casadi_fim.files.table.binary.arrays import MAX_DEPTH, Unusable, Variables, flattened
from casadi_fim.files.table.decoding import within_limit
from casadi_fim.files.table.problems import parsing

MATLAB_OBJECT = Unusable(
    "is a MATLAB object, such as a table, which only MATLAB can read; table2struct(T, 'ToScalar', true) converts one"
)
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def hdf5_variables(data: bytes) -> Variables:
    h5py = import_extra("h5py", "matlab", "Reading a MATLAB 7.3 or HDF5 file")
    with parsing("a MATLAB 7.3 or HDF5 file"), h5py.File(io.BytesIO(data), "r") as file:
        found, size = [], 0
        for name, parts in _datasets(h5py, "", file, 0):
            within_limit(size := size + sum(part.nbytes for part in parts))
            found.append((name, parts))
        return [pair for name, parts in found for pair in _values(name, parts)]


def _datasets(h5py: Any, name: str, item: Any, depth: int) -> Iterator[tuple[str, list[Any]]]:
    """Each variable's dataset, or its datasets if it has one for each sample. None of their numbers is read yet."""
    if isinstance(item, h5py.Dataset):
        yield from [(name, [item])] if item.shape is not None else []
        return
    members: dict[str, Any] = {}
    # This walk follows no link, so it stays within the file.
    item.visititems(lambda path, member: members.update({path: member} if isinstance(member, h5py.Dataset) else {}))
    struct_arrays: dict[str, dict[str, list[Any]]] = {}
    for path, dataset in members.items():
        if path.startswith("#"):
            continue
        whole = f"{name}/{path}".lstrip("/").replace("/", ".")
        if depth < MAX_DEPTH and _is_field_of_struct_array(h5py, dataset):
            within_limit(dataset.nbytes)
            struct, _, field = whole.rpartition(".")
            struct_arrays.setdefault(struct, {})[field] = [item.file[entry] for entry in dataset[()].ravel()]
        else:
            yield from _datasets(h5py, whole, dataset, depth)
    for struct, fields in struct_arrays.items():
        if all(_is_one_value(h5py, entry) for entries in fields.values() for entry in entries):
            yield from ((f"{struct}.{field}", entries) for field, entries in fields.items())
            continue
        for field, entries in fields.items():
            for index, entry in enumerate(entries):
                yield from _datasets(h5py, f"{struct}[{index}].{field}", entry, depth + 1)


def _matlab_class(item: Any) -> str | None:
    kind = item.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def _is_field_of_struct_array(h5py: Any, dataset: Any) -> bool:
    """It holds a reference for each struct, as a cell array does, but has no class of its own."""
    is_references = h5py.check_ref_dtype(dataset.dtype) is h5py.Reference and not dataset.external
    return is_references and _matlab_class(dataset) is None and _matlab_class(dataset.parent) == "struct"


def _is_one_value(h5py: Any, item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and (item.size == 1 or _matlab_class(item) == "char")


def _values(name: str, parts: list[Any]) -> list[tuple[str, np.ndarray | Unusable]]:
    pairs = [pair for part in parts for pair in _dataset(name, part)]
    if len(parts) == 1:
        return pairs
    arrays = [array for _, array in pairs if isinstance(array, np.ndarray)]
    unusable = [pair for pair in pairs if isinstance(pair[1], Unusable)]
    return unusable[:1] or [(name, np.concatenate(arrays, axis=None))]


def _dataset(name: str, dataset: Any) -> Iterator[tuple[str, np.ndarray | Unusable]]:
    kind = _matlab_class(dataset)
    if dataset.external or dataset.is_virtual:
        yield name, Unusable("keeps its values in another file")
    elif kind is None:
        yield from flattened(name, dataset[()])
    elif "MATLAB_object_decode" in dataset.attrs:
        yield name, MATLAB_OBJECT
    elif not kind.startswith(_MATLAB_NUMBERS) or dataset.dtype.names:
        yield name, Unusable(f"is a MATLAB {'complex' if dataset.dtype.names else kind} array")
    else:  # An empty array is stored as its dimensions, and any other with its axes reversed.
        yield name, np.empty(0) if dataset.attrs.get("MATLAB_empty") else np.transpose(dataset[()])
