import pytest

from tests.rig.clocks import make_patient, use_virtual_clock


@pytest.fixture
def virtual_clock(monkeypatch):
    return use_virtual_clock(monkeypatch)


@pytest.fixture
def patient(monkeypatch):
    make_patient(monkeypatch.setattr)
