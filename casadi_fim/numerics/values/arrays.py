"""Turning what users pass into checked NumPy arrays."""

import contextlib
import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.numerics.values.labels import Labels, labels_of, require_known
from casadi_fim.numerics.values.sizes import Limit

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def as_array(value: Any, name: str) -> Array:
    """A float copy of `value`, which may hold NaN and infinities. What is masked is NaN; time deltas are seconds."""
    try:
        value = value.full() if isinstance(value, ca.DM) else value  # NumPy functions on a DM give a warning.
        if isinstance(value, ca.SX | ca.MX | str) or value is None:
            raise TypeError
        return _floats(value)
    except _DateError:
        raise FimError(f"{name} holds dates. Subtract the start, which gives time deltas, read as seconds.") from None
    except FimError as error:  # From an entry that says why it is no number.
        raise FimError(f"{name} must be real numbers. {error}") from None
    except Exception:  # CasADi raises a bare Exception for a symbol in a list.
        raise FimError(f"{name} must be real numbers in a regular array, but is {value!r:.100}.") from None


class _DateError(Exception):
    pass


def _floats(value: Any) -> Array:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _floats(value.data))
    if isinstance(value, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        return np.array([_floats(row) for row in value])
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError
    if array.dtype.kind == "M":
        raise _DateError
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind == "O":
        return np.array([_float(cell) for cell in array.flat], dtype=float).reshape(array.shape)
    return np.array(array, dtype=float)


def _float(cell: Any) -> Any:
    if type(cell).__name__ in ("NAType", "NaTType"):  # The missing values of pandas.
        return np.nan
    if isinstance(cell, datetime.date | np.datetime64):
        raise _DateError
    if isinstance(cell, ca.SX | ca.MX):
        raise TypeError
    if isinstance(cell, np.timedelta64):
        return cell / np.timedelta64(1, "s")
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell


def require_length(value: Any, limit: Limit, name: str) -> None:
    """Before `value` is copied."""
    with contextlib.suppress(TypeError):
        limit.check(len(value), name)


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


def unlabelled(value: Any) -> Any:
    """A dict's values, in the order of `labels_of`; anything else as it is."""
    return list(value.values()) if isinstance(value, Mapping) else value


def named_vector(value: Any, name: str, entries: Sequence[str], default: float | None = None) -> Array:
    """One finite number for each of `entries`: in their order, or by name from a dict or a pandas Series.

    With a `default`, a dict may leave some out.
    """
    if hasattr(value, "standard_errors") and hasattr(value, "parameters"):
        kind = type(value).__name__
        raise FimError(
            f"{name} must be numbers, but is a whole {kind}. Pass its values, as in {kind.lower()}.parameters."
        )
    if default is not None and isinstance(value, Mapping):
        require_known(list(map(str, value)), entries, name)
        value = dict.fromkeys(entries, default) | {str(key): entry for key, entry in value.items()}
    positions = labels.positions(entries, name) if (labels := labels_of(value)) else None
    vector = flat_array([] if value is None else unlabelled(value), name)
    if positions is not None and len(vector) == len(entries):
        return vector[positions]
    if len(vector) != len(entries):
        raise FimError(f"{name} must have {len(entries)} values ({', '.join(entries)}), but has {len(vector)}.")
    return vector


def labelled_columns(value: Any, name: str) -> tuple[Array, Labels | None]:
    """An array with a row for each time, and its columns' labels if it is a dict of columns or a DataFrame."""
    array = as_array(unlabelled(value), name)
    return array.T if isinstance(value, Mapping) else array, labels_of(value, columns=True)


def positive_number(value: Any, name: str) -> float:
    array = finite_array(value, name)
    if array.size != 1 or array.item() <= 0:
        raise FimError(f"{name} must be one positive number, but is {value!r}.")
    return array.item()


def whole_number(value: Any, name: str, least: int = 1, limit: Limit | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise FimError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    if limit is not None:
        limit.check(int(value), name)
    return int(value)


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", least=0))


def symmetric_matrix(value: Any, name: str, entries: int | Sequence[str], *, definite: bool) -> Array:
    """A positive definite or semidefinite matrix, given whole, as its diagonal, or as one number for the diagonal.

    `entries` are the rows' names, or just their number. A dict gives the diagonal; a semidefinite one may omit zeros.
    """
    size = entries if isinstance(entries, int) else len(entries)
    matrix = finite_array(value, name) if isinstance(entries, int) else _matrix_by_name(value, name, entries, definite)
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


def _matrix_by_name(value: Any, name: str, entries: Sequence[str], complete: bool) -> Array:
    labels = labels_of(value)
    if labels is None or labels.source == "result":
        return finite_array(value, name)
    if isinstance(value, Mapping) or 1 in (value.ndim, *value.shape):
        return named_vector(value, name, entries, None if complete else 0.0)
    matrix, columns = finite_array(value, name), labels.positions(entries, name)
    if columns is None or matrix.shape != (len(entries),) * 2:
        return matrix
    row_labels = labels_of(value.T, columns=True)
    return matrix[np.ix_((row_labels and row_labels.positions(entries, name)) or columns, columns)]


def bound_pair(bounds: Any, name: str, entries: Sequence[str]) -> tuple[Array, Array]:
    """(low, high) with one value for each of `entries`, from such a pair or from {name: (low, high)}.

    A number serves them all; None, or a name left out, is no bound.
    """
    if isinstance(bounds, Mapping) or (hasattr(bounds, "iloc") and labels_of(bounds)):
        bounds = _sides_by_name(bounds, name, entries)
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise FimError(
            f"{name} must be a pair (low, high) or a dict {{name: (low, high)}}, but is {bounds!r:.100}."
        ) from None
    _notice_pairs(bounds, name, entries)

    def side(given: Any, absent: float) -> Array:
        if isinstance(given, Mapping):
            require_known(list(map(str, given)), entries, name)
            given = list((dict.fromkeys(entries) | {str(key): entry for key, entry in given.items()}).values())
        elif (labels := labels_of(given)) and (positions := labels.positions(entries, name)):
            given = as_array(given, name).ravel()[positions]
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
            raise FimError(
                f"{name} leave no room for {entry}: low is {least:g} and high is {most:g}. They are read as "
                "(lows, highs), or by name as {name: (low, high)}."
            )
    return low, high


def _sides_by_name(bounds: Any, name: str, entries: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    if getattr(bounds, "ndim", 1) == 2 and set(bounds.index) & set(entries):  # A table with a row for each name.
        bounds = bounds.T
    lows: dict[Any, Any] = {}
    highs: dict[Any, Any] = {}
    for key, pair in bounds.items():
        try:
            lows[str(key)], highs[str(key)] = (None, None) if pair is None else pair
        except (TypeError, ValueError):
            raise FimError(f"{name} must give {key} a pair (low, high), but gives {pair!r:.100}.") from None
    return lows, highs


def _notice_pairs(bounds: Any, name: str, entries: Sequence[str]) -> None:
    """SciPy's `minimize` takes a list of (low, high), which for two entries has the shape of (lows, highs)."""
    if len(entries) != 2 or not isinstance(bounds, list | tuple):
        return
    if not all(isinstance(side, list | tuple) and len(side) == 2 for side in bounds):
        return
    if isinstance(bounds, tuple) and all(isinstance(side, list) for side in bounds):  # How (lows, highs) is written.
        return
    (a, b), (c, d) = bounds
    if all(low is None or high is None or as_array(low, name) < as_array(high, name) for low, high in bounds):
        warnings.warn(
            f"{name} = {bounds} is read as (lows, highs): {entries[0]} from {a} to {c}, and {entries[1]} from {b} to "
            f"{d}. If you meant a pair for each, write {dict(zip(entries, bounds, strict=True))}.",
            FimWarning,
            stacklevel=5,
        )


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def nonzero_sizes(values: Array) -> Array:
    """The magnitudes of `values`, with 1 where a value gives no hint of its size."""
    return np.abs(values) + (values == 0) * 1.0
