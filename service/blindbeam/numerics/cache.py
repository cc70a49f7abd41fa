"""Where the kernels' machine code is kept."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding

_SOURCE_ROOT = Path(__file__).parents[2]


def folder_of(function: Callable[..., Any]) -> Path:
    """Where what is compiled for a function is kept.

    Numba notices a change in a kernel's own file, but not in the files of the steps that it calls. The folder
    is therefore named after all of their sources, and after all else that the machine code depends on.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "blindbeam")
    return Path(root, _digest(function.__module__), function.__name__)


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder, which another user may own."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def can_hold(kernel: Callable[..., Any]) -> bool:
    """Whether a kernel's machine code is on disk, or can be put there."""
    return any(folder_of(kernel).glob("*.nbc")) or is_writable(folder_of(kernel))


class Locator:
    """For NUMBA_CACHE_LOCATOR_CLASSES. Numba's own locators read no folder that they cannot write."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @classmethod
    def from_function(cls, kernel: Callable[..., Any], _file: str) -> Self:
        return cls(folder_of(kernel))

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._folder.parent.name

    def get_disambiguator(self) -> str:
        return "kernel"


@cache
def _digest(module: str) -> str:
    compiler = sys.implementation.cache_tag, numba.__version__
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    options = [
        os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK")
    ]
    sources = [_source(name) for name in sorted(_reachable(module, set()))]
    return hashlib.sha256(repr((compiler, processor, options, sources)).encode()).hexdigest()[:16]


@cache
def _source(module: str) -> str:
    path = _SOURCE_ROOT.joinpath(*module.split("."))
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return file.read_text(encoding="utf-8")


@cache
def _imports(module: str) -> set[str]:
    """The modules that this one takes names from, or takes whole."""
    found = set()
    for where, names in re.findall(
        r"^from (blindbeam[\w.]*) import (\([^)]*|.*)", _source(module), re.MULTILINE
    ):
        inside = _modules_in(where)
        found |= {f"{where}.{name}" if name in inside else where for name in re.findall(r"\w+", names)}
    return found


@cache
def _modules_in(package: str) -> set[str]:
    path = _SOURCE_ROOT.joinpath(*package.split("."))
    return {name.removesuffix(".py") for name in os.listdir(path)} if path.is_dir() else set()


def _reachable(module: str, seen: set[str]) -> set[str]:
    if module not in seen:
        seen.add(module)
        for imported in _imports(module):
            _reachable(imported, seen)
    return seen
