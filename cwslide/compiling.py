"""The compiler of the numba kernels, and the folder in which their machine code is kept.

A `kernel` is a compiled function that Python may call. A `helper` is compiled into the kernels that call it.

numba judges a cached kernel by its own file alone, so it misses a change in a helper or a constant from another. Each
module's kernels are therefore kept in a folder named for the CPU and for every source file that the module imports.
"""

import hashlib
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event

_ROOT = Path(__file__).parent
_IMPORT = re.compile(rb"^from cwslide([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

# A helper is called only from compiled code. Leaving out the wrappers that nothing calls shortens compilation.
INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
helper = numba.njit(error_model="numpy", **INNER)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Return `function` compiled so that it releases the interpreter lock.

    `options` go to `numba.njit`. The machine code is cached on disk. With nowhere to write, each process compiles it.
    """
    folder = _folder(Path(function.__code__.co_filename))
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # numba reads it once, as it decorates
    try:
        compiler = numba.njit(cache=bool(folder), nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        return compiler(function)
    finally:
        numba.config.CACHE_DIR = usual


class _CompilerClock(event.Listener, threading.local):
    """Adds up the CPU seconds for which each thread has held numba's compiler, to compile kernels or to load them."""

    seconds = 0.0
    depth = 0  # the compiler's lock is taken again within itself
    began = 0.0

    def on_start(self, event: Any) -> None:
        if self.depth == 0:
            self.began = time.thread_time()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.thread_time() - self.began


_compiler_clock = _CompilerClock()
event.register("numba:compiler_lock", _compiler_clock)


def cpu_time() -> float:
    """Return the calling thread's CPU seconds, less those spent on compiling and loading kernels.

    A process pays those once, whatever the size of its search, so they are no part of a stage's cost.
    """
    return time.thread_time() - _compiler_clock.seconds


def user_cache() -> Path:
    """Return the user's cache folder: $CWSLIDE_CACHE, or else $XDG_CACHE_HOME/cwslide or ~/.cache/cwslide."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (there may be no home)
    return Path(os.environ.get("CWSLIDE_CACHE") or home / "cwslide")


@cache
def machine() -> str:
    """Return the name and the features of the CPU that kernels are compiled for."""
    features = numba.config.CPU_FEATURES or llvm.get_host_cpu_features().flatten()
    return f"{numba.config.CPU_NAME or llvm.get_host_cpu_name()} {features}"


@cache
def _folder(source: Path) -> Path | None:
    """Return a writable folder for the kernels of a source file, or None if there is none."""
    sources = set[Path]()
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in sources and path.is_file():
            sources.add(path)
            pending += _read(path)[1]
    texts = b"".join(_read(path)[0] for path in sorted(sources))
    digest = hashlib.sha256(machine().encode() + texts).hexdigest()[:20]
    for root in filter(None, [numba.config.CACHE_DIR, _ROOT / "__pycache__", user_cache()]):
        folder = Path(root, "kernels", digest)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # fails unless the folder is writable
            return folder
    return None


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return the text of a source file, and the files of this package that its imports may name."""
    text = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text):
        stem = _ROOT.joinpath(*module.decode().split("."))
        imported.append(stem.with_suffix(".py"))
        imported += [stem / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return text, imported
