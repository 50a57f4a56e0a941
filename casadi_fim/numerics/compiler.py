"""Compiling C into shared libraries, through a private and bounded cache on disk."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import platformdirs

CACHE_BYTES = 200_000_000
_ABANDONED_SECONDS = 24 * 3600

_loaded: dict[str, ctypes.CDLL] = {}
_lock = threading.Lock()


class CompilationError(Exception):
    """No library could be made. The text says why."""


class Recipe:
    """For the library that `content` identifies. `write_source` is only called when that is not in the cache."""

    def __init__(self, content: str, write_source: Callable[[], str], optimisation: str) -> None:
        identity = (content, optimisation, ca.__version__, platform.system(), platform.machine())
        self.key = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
        self.write_source, self.optimisation = write_source, optimisation


def load_library(recipe: Recipe) -> ctypes.CDLL:
    with _lock:
        if recipe.key not in _loaded:
            _loaded[recipe.key] = _load_or_build(recipe.key, functools.cache(recipe.write_source), recipe.optimisation)
        return _loaded[recipe.key]


def build_together(recipes: Sequence[Recipe]) -> None:
    """Fill the cache side by side, to shorten a first run. Any failure is left for `load_library` to meet."""
    wanted = [recipe for recipe in recipes if recipe.key not in _loaded]
    if len(wanted) < 2:
        return
    with _lock, contextlib.suppress(OSError, CompilationError):
        folder = _user_cache()
        missing = [(recipe, path) for recipe in wanted if not (path := folder / f"{recipe.key}.so").exists()]
        if len(missing) > 1:
            with ThreadPoolExecutor(len(missing)) as pool:
                for recipe, path in missing:
                    pool.submit(_build, _find_compiler(), recipe.write_source(), recipe.optimisation, path)
            _prune(missing[-1][1])


def _load_or_build(key: str, write_source: Callable[[], str], optimisation: str) -> ctypes.CDLL:
    for find_folder in (_user_cache, _temporary_cache):
        try:
            library = find_folder() / f"{key}.so"
            if not _is_intact(library):
                _build(_find_compiler(), write_source(), optimisation, library)
                _prune(library)
            with contextlib.suppress(OSError):
                os.utime(library)
            return ctypes.CDLL(str(library))
        except OSError as error:
            failure = error
    raise CompilationError(f"compiled code could not be stored and loaded ({failure})")


def _user_cache() -> Path:
    folder = Path(os.environ.get("CASADI_FIM_CACHE") or platformdirs.user_cache_dir("casadi-fim")).absolute()
    folder /= "compiled"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # Whoever can write here can run code in this process.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


@functools.cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="casadi-fim-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def _is_intact(library: Path) -> bool:
    """Loading a truncated library kills the process, so each has a checksum beside it."""
    try:
        return _checksum(library) == library.with_suffix(".sum").read_bytes()
    except OSError:
        return False


def _find_compiler() -> list[str]:
    chosen = os.environ.get("CC", "").strip()
    commands = [[chosen]] if chosen else [["cc"], ["gcc"], ["clang"]]
    with contextlib.suppress(ValueError):  # A path may hold a lone quote.
        commands += [shlex.split(chosen)] if chosen else []
    for program, *options in commands:
        if path := shutil.which(program):
            return [os.path.abspath(path), *options]  # It runs in another folder.
    raise CompilationError(f"the C compiler CC={chosen} was not found" if chosen else "no C compiler was found")


def _build(compiler: list[str], source: str, optimisation: str, library: Path) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent, prefix="build-") as name:
        folder = Path(name)
        (folder / "code.c").write_text(source, encoding="utf-8")
        command = [*compiler, optimisation, "-shared", "-fPIC", "code.c", "-o", "code.so", "-lm"]
        run = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if run.returncode or not (folder / "code.so").exists():
            raise CompilationError(f"{compiler[0]} failed ({run.stderr.decode(errors='replace').strip()[-200:]})")
        (folder / "code.sum").write_bytes(_checksum(folder / "code.so"))
        os.replace(folder / "code.so", library)
        os.replace(folder / "code.sum", library.with_suffix(".sum"))


def _prune(newest: Path) -> None:
    """Delete the libraries used longest ago, down to the size limit, and what killed builds left behind."""
    entries = []
    for path in newest.parent.iterdir():
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            if path.suffix == ".so":
                entries.append((status.st_mtime, status.st_size, path))
            elif path.name.startswith("build-") and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > CACHE_BYTES and path != newest:
            with contextlib.suppress(OSError):
                path.with_suffix(".sum").unlink(missing_ok=True)
                path.unlink()
