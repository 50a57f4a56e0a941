import pytest

from casadi_fim.numerics import integrator
from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.engines.interpreted import InterpretedEngine


@pytest.fixture(params=["native", "hidden", "interpreted"])
def engine(request, monkeypatch):
    """Runs the test on each engine. CasADi's Windows wheel has CVODES "hidden" from the driver."""
    if request.param == "hidden":
        monkeypatch.setattr(binding, "cvodes", lambda: None)
    if request.param == "interpreted":
        monkeypatch.setattr(integrator, "_engine_for", InterpretedEngine)
    return request.param
