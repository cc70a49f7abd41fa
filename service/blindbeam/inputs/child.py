"""The process that `isolation.py` starts. It reads one file after another, until its input closes."""

import faulthandler
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

from blindbeam.errors import BlindbeamError, Invalid, TooLarge
from blindbeam.inputs.hdf5 import read_hdf5
from blindbeam.inputs.json_body import read_json
from blindbeam.inputs.limits import MAX_BODY_BYTES
from blindbeam.inputs.mat5 import read_mat5
from blindbeam.inputs.npy import read_npz

_READERS: dict[str, Callable[..., object]] = {
    "JSON": read_json,
    ".npz": read_npz,
    ".mat": read_mat5,
    "HDF5": read_hdf5,
}
_SPARE_MEMORY_BYTES = 8 * MAX_BODY_BYTES


def main() -> None:
    _limit_memory()
    _send("ready")
    while True:
        _send(_answer(*pickle.load(sys.stdin.buffer)))


def _answer(limit_s: float, kind: str, *arguments: object) -> object:
    faulthandler.dump_traceback_later(limit_s, exit=True)  # This timer needs no interpreter lock.
    try:
        return _READERS[kind](*arguments)
    except BlindbeamError as refusal:
        return type(refusal)(str(refusal))  # without its traceback, which holds the file
    except MemoryError:
        return TooLarge(
            f"the {kind} file unpacks to more than {_SPARE_MEMORY_BYTES >> 20} MiB; save the sounding alone"
        )
    except Exception as error:  # The libraries report damage by most of the built-in exceptions.
        return Invalid(
            f"the {kind} file is damaged ({str(error)[:150]}); with curl, use --data-binary, not -d"
        )
    finally:
        faulthandler.cancel_dump_traceback_later()


def _send(answer: object) -> None:
    pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()


def _limit_memory() -> None:
    if sys.platform == "linux":
        import resource

        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + _SPARE_MEMORY_BYTES,) * 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


if __name__ == "__main__":
    main()
