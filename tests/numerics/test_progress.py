import io
import sys
import time

import pytest

from casadi_fim.numerics import progress as progress_module
from casadi_fim.numerics.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, work, delay=0.01):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress_module, "DELAY_SECONDS", delay)
    work()
    return stream.getvalue()


def count(description="Trials", total=4, cost=None):
    with progress(description, total) as display:
        time.sleep(0.12)  # tqdm redraws at most ten times a second.
        display.advance(3, cost=cost)


def test_a_count_shows_its_total(monkeypatch):
    text = shown(monkeypatch, Terminal(), count)
    assert "Trials:  75%" in text
    assert "3/4" in text


def test_an_iteration_shows_its_cost(monkeypatch):
    assert "Design: step 3, cost 0.00486" in shown(monkeypatch, Terminal(), lambda: count("Design", None, 0.00486))


def test_short_work_shows_nothing(monkeypatch):
    assert shown(monkeypatch, Terminal(), count, delay=3600) == ""


def test_a_pipe_gets_nothing(monkeypatch):
    assert shown(monkeypatch, io.StringIO(), count) == ""


def test_only_the_outermost_work_is_shown(monkeypatch):
    def nested():
        with progress("Starts", 2) as display:
            count("Inner")
            display.advance()

    text = shown(monkeypatch, Terminal(), nested)
    assert "Starts" in text
    assert "Inner" not in text


def test_an_error_frees_the_line(monkeypatch):
    with pytest.raises(KeyboardInterrupt), progress("Stopped"):
        raise KeyboardInterrupt
    assert "Trials" in shown(monkeypatch, Terminal(), count)


NOTEBOOK_CELL = """
import time
from casadi_fim.numerics import progress
from casadi_fim.numerics.parallel import map_tasks
progress.DELAY_SECONDS = 0.05
map_tasks(time.sleep, [0.12] * 4, description="Trials");
"""


def test_a_notebook_sees_the_progress_while_the_cell_runs(notebook):
    lines = [content["text"] for kind, content in notebook(NOTEBOOK_CELL) if kind == "stream"]
    assert len(lines) > 2 and "Trials:  50%" in "".join(lines)
    assert "\n" not in "".join(lines) and not "".join(lines).rstrip("\r").rpartition("\r")[2].strip()
