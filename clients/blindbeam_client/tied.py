"""`python -m blindbeam`, which stops once its standard input ends, as that does when its parent dies."""

import os
import runpy
import signal
import threading


def _stop_at_end_of(pipe: int) -> None:
    os.read(pipe, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    # On Windows, loading NumPy or starting a process waits for any read of standard input to end
    # (github.com/numpy/numpy/issues/24290). So the pipe moves to another descriptor.
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_stop_at_end_of, args=(pipe,), daemon=True).start()
    runpy.run_module("blindbeam", run_name="__main__")
