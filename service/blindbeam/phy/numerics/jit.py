"""How functions become compiled kernels, and where the machine code is kept."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SOURCE_ROOT = Path(__file__).parents[3]
# No fastmath: it lets a loop round differently from one address to the next, and answers must repeat exactly.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    folder = cache_folder(function.__module__)
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return cast(_Function, numba.njit(cache=folder is not None, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous


def step(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _inner(function)


def leaf(function: _Function) -> _Function:
    """Compile a step that neither allocates nor returns arrays, and so needs no reference counts."""
    return _inner(function, _nrt=False)


def _inner(function: _Function, **options: bool) -> _Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # Left alone, Numba compiles a step anew for each constant that it is called with.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve([*map(numba.types.unliteral, args)], kws)
    return cast(_Function, dispatcher)


def cache_folder(module: str) -> Path | None:
    """Where a module's kernels are kept; None if nothing can be written.

    Numba notices a change in a kernel's own file, but not in the files of the steps that it calls.
    The folder is therefore named after all of their sources.
    """
    root = _cache_root()
    if root is None:
        return None
    digest = hashlib.sha256()
    for name in sorted(_reachable(module, set())):
        digest.update(_source(name).encode())
    return root / digest.hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "blindbeam"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return None
    return root


@cache
def _source(module: str) -> str:
    path = _SOURCE_ROOT.joinpath(*module.split("."))
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return file.read_text(encoding="utf-8")


def _reachable(module: str, seen: set[str]) -> set[str]:
    if module not in seen:
        seen.add(module)
        for imported in re.findall(r"^from (blindbeam\.[\w.]+) import", _source(module), re.MULTILINE):
            _reachable(imported, seen)
    return seen
