"""Turning what users pass into checked NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casadi_fim.errors import FimError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def as_array(value: Any, name: str) -> Array:
    """A float copy of `value`, which may hold NaN and infinities."""
    try:
        value = value.full() if isinstance(value, ca.DM) else value  # NumPy functions on a DM give a warning.
        if isinstance(value, ca.SX | ca.MX | str) or value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except Exception:  # CasADi raises a bare Exception for a symbol in a list.
        raise FimError(f"{name} must be real numbers in a regular array, but is {value!r:.100}.") from None


def finite_array(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if not np.isfinite(array).all():
        place = f" at index {', '.join(map(str, np.argwhere(~np.isfinite(array))[0]))}" if array.ndim else ""
        raise FimError(f"{name} holds NaN or infinity{place}; give finite numbers.")
    return array


def flat_array(value: Any, name: str) -> Array:
    """Finite numbers in one dimension, from a number, a row or a column."""
    array = finite_array(value, name)
    if sum(length != 1 for length in array.shape) > 1:
        raise FimError(f"{name} must be a flat list of numbers, but has shape {array.shape}.")
    return array.ravel()


def named_vector(value: Any, name: str, entries: Sequence[str]) -> Array:
    """One finite number for each of `entries`, from a list in their order or a dict by name."""
    if isinstance(value, dict):
        if set(value) != set(entries):
            raise FimError(f"{name} must have the keys {list(entries)}, but has {list(value)}.")
        value = [value[entry] for entry in entries]
    vector = flat_array([] if value is None else value, name)
    if len(vector) != len(entries):
        raise FimError(f"{name} must have {len(entries)} values ({', '.join(entries)}), but has {len(vector)}.")
    return vector


def positive_number(value: Any, name: str) -> float:
    array = finite_array(value, name)
    if array.size != 1 or array.item() <= 0:
        raise FimError(f"{name} must be one positive number, but is {value!r}.")
    return array.item()


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise FimError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", least=0))


def symmetric_matrix(value: Any, name: str, size: int, *, definite: bool) -> Array:
    """A positive definite or semidefinite matrix, given whole, as its diagonal, or as one number for the diagonal."""
    matrix = finite_array(value, name)
    if matrix.ndim == 0 or matrix.shape in ((size,), (size, 1)):
        matrix = np.eye(size) * matrix.ravel()
    if matrix.shape != (size, size):
        raise FimError(f"{name} must have shape {(size, size)} or be {size} diagonal values, not {matrix.shape}.")
    # Judged with a unit diagonal, so that units do not matter.
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    balanced = matrix / np.outer(sizes, sizes)
    if not np.allclose(balanced, balanced.T, rtol=0, atol=1e-8):
        raise FimError(f"{name} must be symmetric; check its off-diagonal entries.")
    if size and np.linalg.eigvalsh(balanced)[0] < (1e-14 if definite else -1e-8):
        kind = "positive definite" if definite else "positive semidefinite"
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise FimError(f"{name} must be {kind}, but its smallest eigenvalue is {smallest:.3g}; check its entries.")
    return (matrix + matrix.T) / 2


def bound_pair(bounds: Any, name: str, entries: Sequence[str]) -> tuple[Array, Array]:
    """(low, high) with one value for each of `entries`. A number serves them all; None is no bound."""
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise FimError(f"{name} must be a pair (low, high), but is {bounds!r:.100}.") from None

    def side(given: Any, absent: float) -> Array:
        if isinstance(given, list | tuple):
            given = [absent if entry is None else entry for entry in given]
        values = as_array(absent if given is None else given, name).ravel()
        if len(values) not in (1, len(entries)) or np.isnan(values).any():
            raise FimError(
                f"Each side of {name} = (low, high) must be one number, or {len(entries)} "
                f"({', '.join(entries)}), with no NaN; one side is {given!r:.100}."
            )
        return np.broadcast_to(values, len(entries)).copy()

    low, high = side(low, -np.inf), side(high, np.inf)
    for entry, least, most in zip(entries, low, high, strict=True):
        if least > most or least == np.inf or most == -np.inf:
            raise FimError(f"{name} leave no room for {entry}: low is {least:g} and high is {most:g}.")
    return low, high


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def nonzero_sizes(values: Array) -> Array:
    """The magnitudes of `values`, with 1 where a value gives no hint of its size."""
    return np.where(values == 0, 1.0, np.abs(values))
