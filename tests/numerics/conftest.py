import pytest

from casadi_fim.numerics import integrator
from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.engines.interpreted import InterpretedEngine


@pytest.fixture(params=["native", "interpreted"])
def engine(request, monkeypatch):
    """Runs the test on each engine. A test may ask for CVODES "hidden" too, as on Windows."""
    if request.param == "hidden":
        monkeypatch.setattr(binding, "cvodes", lambda: None)
    if request.param == "interpreted":
        monkeypatch.setattr(integrator, "_engine_for", InterpretedEngine)
    return request.param
