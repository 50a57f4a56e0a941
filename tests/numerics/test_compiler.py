"""The compile cache, and life without a compiler."""

import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from casadi_fim import Experiment, Model, Signal, simulate
from casadi_fim.numerics.compiling import compiler
from casadi_fim.numerics.compiling.compiler import CompilationError, Recipe, load_library

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions and a shell script")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, in a folder with spaces."""
    monkeypatch.setenv("CASADI_FIM_CACHE", str(tmp_path / "my cache"))
    monkeypatch.setattr(compiler, "_loaded", {})
    return tmp_path / "my cache" / "compiled"


def answer(number):
    source = f"int answer(void) {{ return {number}; }}"
    return load_library(Recipe(source, lambda: source, "-O0")).answer()


def forget_and_lose_the_compiler(monkeypatch):
    compiler._loaded.clear()
    monkeypatch.setenv("CC", "an-absent-compiler")


SIMULATE_TWO_MODELS = """
import casadi as ca, casadi_fim as cf

x = ca.SX.sym("x")
for rate in (1, 2):
    model = cf.Model(states=x, dynamics=-rate * x)
    print(round(cf.simulate(model, [], cf.Experiment(initial_state=[1], duration=1)).state(1)[0], 5))
"""
DECAYED = "0.36788\n0.13534\n"


def simulate_in_new_process(folder, **environment):
    command = [sys.executable, "-W", "always", "-c", SIMULATE_TWO_MODELS]
    run = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=120)
    return run.stdout, run.stderr


def test_an_entry_is_private_and_found_again_without_a_compiler(cache, monkeypatch):
    assert answer(1) == 1
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    forget_and_lose_the_compiler(monkeypatch)
    assert answer(1) == 1
    with pytest.raises(CompilationError, match="an-absent-compiler was not found"):
        answer(2)


def test_a_folder_that_others_can_write_is_neither_read_nor_written(cache, monkeypatch):
    answer(3)
    cache.chmod(0o777)
    before = set(cache.iterdir())
    assert answer(4) == 4
    assert set(cache.iterdir()) == before
    forget_and_lose_the_compiler(monkeypatch)
    with pytest.raises(CompilationError):
        answer(3)


def test_the_entries_used_longest_ago_go_first(cache, monkeypatch):
    entries = []
    for number in range(3):
        answer(number)
        entries += set(cache.glob("*.so")) - set(entries)
        os.utime(entries[-1], (number, number))
    compiler._loaded.clear()
    answer(0)
    monkeypatch.setattr(compiler, "CACHE_BYTES", 2.5 * entries[0].stat().st_size)
    answer(3)
    assert [entry.exists() for entry in entries] == [True, False, False]
    assert len(list(cache.iterdir())) == 4  # Two libraries and their checksums.


def test_what_a_killed_build_left_is_cleared_but_a_running_one_is_not(cache):
    answer(0)
    for name in ("build-old", "build-running"):
        (cache / name).mkdir()
    os.utime(cache / "build-old", (0, 0))
    answer(1)
    assert [path.name for path in cache.glob("build-*")] == ["build-running"]


def test_a_home_that_cannot_be_written(tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.touch()  # A file, since permissions do not stop root.
    for name in ("CASADI_FIM_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    (scratch := tmp_path / "scratch space").mkdir()
    assert simulate_in_new_process(tmp_path, HOME=str(home), TMPDIR=str(scratch)) == (DECAYED, "")
    assert set(tmp_path.rglob("*")) == {home, scratch}


def test_processes_fill_one_cache_at_once_and_mend_its_damage(cache, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(simulate_in_new_process, [tmp_path] * 3)) == [(DECAYED, "")] * 3
    assert sorted(path.suffix for path in cache.iterdir()) == [".so"] * 3 + [".sum"] * 3
    truncated, empty, unchecked = cache.glob("*.so")
    os.truncate(truncated, truncated.stat().st_size // 3)
    os.truncate(empty, 0)
    unchecked.with_suffix(".sum").unlink()
    assert simulate_in_new_process(tmp_path) == (DECAYED, "")
    assert all(map(compiler._is_intact, cache.glob("*.so")))


@pytest.mark.parametrize(("command", "reason"), [("an-absent-compiler", "Install gcc or clang"), ("false", "failed")])
def test_without_a_working_compiler_there_is_one_notice(cache, tmp_path, command, reason):
    output, errors = simulate_in_new_process(tmp_path, CC=command)
    assert output == DECAYED
    assert errors.count("Running interpreted") == 1
    assert reason in errors


def test_a_compiler_with_a_space_in_its_path_or_with_options(cache, tmp_path, monkeypatch):
    real = shutil.which(compiler._find_compilers()[0][0])
    wrapper = tmp_path / "bob's tools" / "cc"
    wrapper.parent.mkdir()
    wrapper.write_text(f'#!/bin/sh\nexec "{real}" "$@" -DNUMBER=5\n')
    wrapper.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    for k, command in enumerate([str(wrapper), f'"{real}" -DNUMBER=5', str(Path("bob's tools", "cc"))]):
        monkeypatch.setenv("CC", command)
        assert answer(f"NUMBER + {k}") == 5 + k


def test_each_compiler_and_its_options_have_their_own_entries(cache, tmp_path, monkeypatch):
    real, path = compiler._find_compilers()[0][0], os.environ["PATH"]
    for number in (1, 2):
        monkeypatch.setenv("CC", f'"{real}" -DNUMBER={number}')
        assert answer("NUMBER") == number
    forget_and_lose_the_compiler(monkeypatch)
    with pytest.raises(CompilationError):
        answer("NUMBER")
    monkeypatch.delenv("CC")
    for number in (3, 4):
        (wrapper := tmp_path / str(number) / "cc").parent.mkdir()
        wrapper.write_text(f'#!/bin/sh\nPATH="{path}" exec "{real}" "$@" -DNUMBER={number}\n')
        wrapper.chmod(0o700)
        monkeypatch.setenv("PATH", str(wrapper.parent))
        compiler._loaded.clear()
        assert answer("NUMBER") == number


def test_when_the_compiler_extra_fails_it_is_not_advised(cache, tmp_path, monkeypatch):
    (zig := tmp_path / "ziglang" / "zig").parent.mkdir()
    (zig.parent / "__init__.py").touch()
    zig.write_text("#!/bin/sh\necho no room >&2; exit 1\n")
    zig.chmod(0o700)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(CompilationError, match=r"zig failed \(no room\)") as caught:
        answer(7)
    assert caught.value.remedy == "Install gcc or clang, or set CC to one."


def test_the_compiler_extra_serves_when_no_other_works(cache, tmp_path, monkeypatch):
    real, path = compiler._find_compilers()[0][0], os.environ["PATH"]
    scripts = {
        "bin/cc": "exit 1",
        "ziglang/zig": f'shift {len(compiler._ZIG_OPTIONS)}; PATH="{path}" exec "{real}" "$@" -DNUMBER=6',
        "ziglang/__init__.py": "",
    }
    for name, script in scripts.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.syspath_prepend(tmp_path)
    assert answer("NUMBER") == 6


def test_new_values_data_and_names_compile_nothing(cache):
    def decay(names, k, samples):
        x, u, rate = map(ca.SX.sym, names)
        signal = Signal(np.linspace(0, 1, samples), np.arange(samples))
        model = Model(states=x, inputs=u, parameters=rate, dynamics=u - rate * x)
        simulate(model, [k], Experiment(initial_state=[k], duration=k, input=signal))
        return set(cache.iterdir())

    first = decay("xuk", 1.0, 3)
    assert first
    assert decay("abc", 2.0, 50) == first
