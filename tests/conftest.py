import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public measurements beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CASADI_FIM_REQUIRE_DATA") else pytest.skip)(f"no data in {folder}")
    return folder


@pytest.fixture(scope="session")
def notebook():
    """Runs a cell in a real Jupyter kernel on this machine, and gives its messages as (type, content)."""
    manager = pytest.importorskip("jupyter_client.manager")
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    kernel, client = manager.start_new_kernel(env=environment, cwd=Path(__file__).resolve().parents[1])

    def run(cell):
        messages = []
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=120)["content"]
        assert reply["status"] == "ok", reply
        return [(message["msg_type"], message["content"]) for message in messages]

    yield run
    client.stop_channels()
    kernel.shutdown_kernel(now=True)
