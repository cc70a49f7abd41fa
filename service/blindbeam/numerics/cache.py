"""Where the kernels' machine code is kept."""

import hashlib
import os
import re
import tempfile
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_SOURCE_ROOT = Path(__file__).parents[2]


def cache_folder(module: str) -> Path:
    """Where a module's kernels are kept.

    Numba notices a change in a kernel's own file, but not in the files of the steps that it calls.
    The folder is therefore named after all of their sources.
    """
    digest = hashlib.sha256()
    for name in sorted(_reachable(module, set())):
        digest.update(_source(name).encode())
    return _cache_root() / digest.hexdigest()[:16]


def cache_marker(module: str, name: str) -> Path:
    """A file in a module's folder, named after all else that Numba keys its cache by."""
    folder, processor = cache_folder(module), numba.config.CPU_NAME or binding.get_host_cpu_name()
    key = f"{name} {__file__} {numba.__version__} {processor} {numba.config.CPU_FEATURES}"
    return folder / hashlib.sha256(key.encode()).hexdigest()[:16]


@cache
def is_writable(folder: Path) -> bool:
    """Whether new kernels can be kept in a folder, which another user may own. It is read either way."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "blindbeam"))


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
