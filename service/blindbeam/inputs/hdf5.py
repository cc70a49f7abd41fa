"""MATLAB v7.3 and other HDF5 files, read in a child process.

The HDF5 library trusts the file: damaged bytes can make it crash, loop or allocate without end, all the while
holding the interpreter lock. So it runs in a process of its own, under limits on time and memory.
"""

import os
import subprocess
import sys
import threading
from pathlib import Path

from blindbeam import errors
from blindbeam.inputs.limits import Array
from blindbeam.inputs.npy import read_npy

TIME_LIMIT_S = 10.0
_CHILDREN = threading.BoundedSemaphore(2)
_REFUSALS = {b"Invalid": errors.Invalid, b"TooLarge": errors.TooLarge}
_ENVIRONMENT = {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}  # "::" turns filter plugins off


def read_hdf5(data: bytes, variable: str | None) -> Array:
    """The sounding in an HDF5 file, with its axes as the program that wrote it shows them."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("hdf5_child.py"))]
    if variable is not None:
        command.append(variable[:1024].encode(errors="replace").hex())
    if not _CHILDREN.acquire(timeout=TIME_LIMIT_S):
        raise errors.Unavailable("too many v7.3 .mat files are being read; try again, or save with -v7")
    try:
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=TIME_LIMIT_S, env=os.environ | _ENVIRONMENT
        )
    except subprocess.TimeoutExpired:
        raise errors.Invalid(
            f"the HDF5 file was not read within {TIME_LIMIT_S:g} s and is probably damaged; save it with -v7"
        ) from None
    except OSError as error:
        raise errors.Unavailable(f"the reader of v7.3 .mat files cannot start: {error.strerror}") from None
    finally:
        _CHILDREN.release()

    verdict, _, payload = child.stdout.partition(b"\n")
    if child.returncode == 0 and verdict == b"array":
        return read_npy(payload)
    if child.returncode == 0 and verdict in _REFUSALS:
        raise _REFUSALS[verdict](payload.decode())
    raise errors.Invalid(
        f"the HDF5 reader stopped with status {child.returncode}: the file is probably damaged"
    )
