import pytest

import casadi_fim as cf
from casadi_fim.numerics import integrator
from casadi_fim.numerics.engines.interpreted import InterpretedEngine
from tests.files.sbml.models import write_sbml


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    """Hundreds of tiny models, each run once, take longer to compile than to interpret."""
    monkeypatch.setattr(integrator, "NativeEngine", InterpretedEngine)


@pytest.fixture
def read(tmp_path):
    def read(description, **arguments):
        return cf.read_sbml(write_sbml(tmp_path / "model.xml", **description), **arguments)

    return read
