"""Comparing a loaded object with its original, through every attribute."""

import json

import casadi as ca
import numpy as np
from numpy.testing import assert_array_equal

import casadi_fim as cf


def saved_and_loaded(thing, path, model=None):
    """Also checks that the file is strict JSON, and that what was loaded saves to the same bytes."""
    cf.save(thing, path)
    first = path.read_bytes()
    json.loads(first, parse_constant=_refuse)
    loaded = cf.load(path, model)
    cf.save(loaded, path)
    assert path.read_bytes() == first
    return loaded


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def assert_alike(loaded, original, place="it"):
    """An attribute that is added to a class, but not to the format, fails here."""
    if loaded is original:
        return
    if isinstance(original, ca.Function):
        point = np.linspace(0.3, 0.7, original.numel_in(0))
        assert_array_equal(loaded(point).full(), original(point).full(), err_msg=place)
    elif isinstance(original, np.ndarray):
        assert_array_equal(loaded, original, err_msg=place, strict=True)
    elif isinstance(original, list | tuple):
        assert (type(loaded), len(loaded)) == (type(original), len(original)), place
        for index, pair in enumerate(zip(loaded, original, strict=True)):
            assert_alike(*pair, f"{place}[{index}]")
    elif isinstance(original, dict):
        assert loaded.keys() == original.keys(), place
        for key in original.keys() - {"_solver"}:  # Only `solve_again` needs that, and no file holds it.
            assert_alike(loaded[key], original[key], f"{place}.{key}")
    elif hasattr(original, "__dict__"):
        assert type(loaded) is type(original), place
        assert_alike(vars(loaded), vars(original), place)
    else:
        assert loaded == original or (loaded != loaded and original != original), place
