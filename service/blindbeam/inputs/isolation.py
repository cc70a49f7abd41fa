"""Running a reader in a child process, which is kept for the next file.

The libraries that read .npz, .mat and HDF5 trust the file: damaged bytes can make them crash, loop or
allocate without end. They also hold the interpreter lock, as a JSON parser does, and with it the event loop.
"""

import atexit
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import time
from typing import Any

from blindbeam.errors import BlindbeamError, Invalid, Unavailable

TIME_LIMIT_S = 10.0

_COMMAND = (sys.executable, "-P", "-m", "blindbeam.inputs.child")
_ENVIRONMENT = {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}  # "::" turns filter plugins off


class _Child:
    """One process of `child.py`. It starts when it is first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self.stop)

    def ask(self, *request: object) -> Any:
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin
        assert process.stdout
        began = time.monotonic()
        try:
            pickle.dump((TIME_LIMIT_S, *request), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.stop()
        overran = time.monotonic() - began >= TIME_LIMIT_S
        cause = f"was not read within {TIME_LIMIT_S:g} s" if overran else "crashed its reader"
        raise Invalid(f"the file {cause}, and is probably damaged; with curl, use --data-binary, not -d")

    def stop(self) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
            self._process = None

    def _start(self) -> subprocess.Popen[bytes]:
        self.stop()
        try:
            self._process = subprocess.Popen(
                _COMMAND,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,  # so that Ctrl-C lets the requests in progress finish
            )
            assert self._process.stdout
            pickle.load(self._process.stdout)  # It is ready.
        except (OSError, EOFError) as error:
            raise Unavailable(f"the process that reads files did not start: {error}") from None
        return self._process


# Two, so that one slow file holds up no other. The second starts only if the first is busy.
_idle: queue.LifoQueue[_Child] = queue.LifoQueue()
_idle.put(_Child())
_idle.put(_Child())


def read_isolated(kind: str, *arguments: object) -> Any:
    """What the reader of this format in `child.py` returns or raises."""
    try:
        child = _idle.get(timeout=TIME_LIMIT_S)
    except queue.Empty:
        raise Unavailable("too many files are being read; retry shortly, or send .npy") from None
    try:
        answer = child.ask(kind, *arguments)
    finally:
        _idle.put(child)
    if isinstance(answer, BlindbeamError):
        raise answer
    return answer
