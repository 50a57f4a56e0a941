"""Compiling C into shared libraries, through a private and bounded cache on disk."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import platformdirs

from casadi_fim.errors import FimWarning

CACHE_BYTES = 200_000_000
_ABANDONED_SECONDS = 24 * 3600
_SUFFIX = ".dll" if os.name == "nt" else ".so"
# Left alone, zig checks for undefined behaviour, and writes code for this processor only.
_ZIG_OPTIONS = ("cc", "-fno-sanitize=undefined", "-mcpu=baseline", "-g0")
_QUIET_SECONDS = 20

_loaded: dict[str, ctypes.CDLL] = {}
_lock = threading.Lock()


class CompilationError(Exception):
    """No library could be made. The text says why, and `remedy` what the user can do, if anything."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


class Recipe:
    """For the library that `content` identifies. `write_source` is only called when that is not in the cache."""

    def __init__(self, content: str, write_source: Callable[[], str], optimisation: str) -> None:
        identity = (content, optimisation, ca.__version__, platform.system(), platform.machine())
        self.key = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
        self.write_source, self.optimisation = write_source, optimisation


def load_library(recipe: Recipe) -> ctypes.CDLL:
    with _lock:
        if (name := _name_in_process(recipe)) not in _loaded:
            _loaded[name] = _load_or_build(recipe.key, functools.cache(recipe.write_source), recipe.optimisation)
        return _loaded[name]


def _name_in_process(recipe: Recipe) -> str:
    return recipe.key + os.environ.get("CC", "")


def build_together(recipes: Sequence[Recipe]) -> None:
    """Fill the cache side by side, to shorten a first run. Any failure is left for `load_library` to meet."""
    wanted = [recipe for recipe in recipes if _name_in_process(recipe) not in _loaded]
    if len(wanted) < 2:
        return
    with _lock, contextlib.suppress(OSError, CompilationError):
        folder = _user_cache()
        missing = [(recipe, path) for recipe in wanted if not (path := _entry(folder, recipe.key)).exists()]
        if len(missing) > 1:
            with ThreadPoolExecutor(len(missing)) as pool:
                for recipe, path in missing:
                    pool.submit(_build, _find_compilers(), recipe.write_source(), recipe.optimisation, path)
            _prune(missing[-1][1])


def _load_or_build(key: str, write_source: Callable[[], str], optimisation: str) -> ctypes.CDLL:
    for find_folder in (_user_cache, _temporary_cache):
        try:
            library = _entry(find_folder(), key)
            if not _is_intact(library):
                _build(_find_compilers(), write_source(), optimisation, library)
                _prune(library)
            with contextlib.suppress(OSError):
                os.utime(library)
            return ctypes.CDLL(str(library))
        except OSError as error:
            failure = error
    raise CompilationError(f"compiled code could not be stored and loaded ({failure})")


def _entry(folder: Path, key: str) -> Path:
    """The library's place, which depends on the compilers and their options.

    With no compiler, a library that was built without options of the user's will do.
    """
    try:
        compilers = _find_compilers()
    except CompilationError:
        if found := next(filter(_is_intact, folder.glob(f"{key}-plain-*{_SUFFIX}")), None):
            return found
        raise
    programs = [(command, (status := os.stat(command[0])).st_size, status.st_mtime) for command in compilers]
    identity = hashlib.sha256(repr((programs, _options(os.name == "nt"))).encode()).hexdigest()[:12]
    has_options = bool(os.environ.get("CC", "").strip()) and len(compilers[0]) > 1
    return folder / f"{key}-{'options' if has_options else 'plain'}-{identity}{_SUFFIX}"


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


def _find_compilers() -> list[list[str]]:
    """The one that CC names, or else all that there are, with the `compiler` extra's last."""
    if chosen := os.environ.get("CC", "").strip():
        commands = [[chosen]]
        with contextlib.suppress(ValueError):  # A path may hold a lone quote.
            commands.append(shlex.split(chosen.replace("\\", "/") if os.name == "nt" else chosen))
    else:
        commands = [["cc"], ["gcc"], ["clang"]]
        if zig := importlib.util.find_spec("ziglang"):
            commands += [
                [os.path.join(folder, "zig"), *_ZIG_OPTIONS] for folder in zig.submodule_search_locations or ()
            ]
    # They run in another folder.
    found = [(os.path.abspath(path), *options) for program, *options in commands if (path := _which(program))]
    if not found:
        reason = f"the C compiler CC={chosen} was not found" if chosen else "no C compiler was found"
        raise CompilationError(reason, _remedy())
    return [list(command) for command in dict.fromkeys(found)]


def _remedy() -> str:
    if not importlib.util.find_spec("ziglang"):
        return """Install gcc or clang, or set CC to one, or run `pip install ".[compiler]"` in casadi-fim's folder."""
    if os.environ.get("CC", "").strip():
        return "Set CC to a compiler that works, or unset it so that ziglang is tried."
    return "Install gcc or clang, or set CC to one."


def _which(program: str) -> str | None:
    """Before Python 3.12, `shutil.which` adds no extension to a whole path."""
    return shutil.which(program) or (shutil.which(program + ".exe") if os.name == "nt" else None)


def _options(windows: bool) -> list[str]:
    """Fused multiply-adds would make results depend on the machine. A DLL exports only what it is told to."""
    return ["-shared", "-ffp-contract=off", "-Wl,--export-all-symbols" if windows else "-fPIC"]


def _build(compilers: list[list[str]], source: str, optimisation: str, library: Path) -> None:
    """With the first compiler that works: macOS has a `cc` that only offers to install one."""
    with tempfile.TemporaryDirectory(dir=library.parent, prefix="build-", ignore_cleanup_errors=True) as name:
        folder, failures = Path(name), []
        built = folder / f"code{_SUFFIX}"
        (folder / "code.c").write_text(source, encoding="utf-8")
        for compiler in compilers:
            command = [*compiler, optimisation, *_options(os.name == "nt"), "code.c", "-o", built.name, "-lm"]
            with _explaining_wait() if _ZIG_OPTIONS[1] in compiler else contextlib.nullcontext():
                run = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False)
            if not run.returncode and built.exists():
                break
            failures.append(f"the compiler {compiler[0]} failed ({run.stderr.decode(errors='replace').strip()[-200:]})")
        else:
            raise CompilationError(", and ".join(dict.fromkeys([failures[0], failures[-1]])), _remedy())
        (folder / "code.sum").write_bytes(_checksum(built))
        try:
            os.replace(built, library)
        except PermissionError:  # Windows keeps a library that another process has built and loaded meanwhile.
            if not _is_intact(library):
                raise
        else:
            os.replace(folder / "code.sum", library.with_suffix(".sum"))


@contextlib.contextmanager
def _explaining_wait() -> Iterator[None]:
    message = "Still compiling. On its first use, ziglang builds its own C library, which can take minutes."
    timer = threading.Timer(_QUIET_SECONDS, warnings.warn, [message, FimWarning])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _prune(newest: Path) -> None:
    """Delete the libraries used longest ago, down to the size limit, and what killed builds left behind."""
    entries = []
    for path in newest.parent.iterdir():
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.name.startswith("build-") and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > CACHE_BYTES and path != newest:
            with contextlib.suppress(OSError):
                path.unlink()  # Windows refuses while it is loaded.
                path.with_suffix(".sum").unlink(missing_ok=True)
