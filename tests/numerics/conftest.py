import pytest

from casadi_fim.numerics import integrator
from casadi_fim.numerics.engines.interpreted import InterpretedEngine


@pytest.fixture(params=["native", "interpreted"])
def engine(request, monkeypatch):
    """Runs the test on each engine."""
    if request.param == "interpreted":
        monkeypatch.setattr(integrator, "NativeEngine", InterpretedEngine)
    return request.param
