"""Running Numba's compiler quicker, in a process that does nothing else. The kernels come out the same."""

import functools
import gc
from collections.abc import Callable
from typing import Any

from numba.core.targetconfig import ConfigStack
from numba.core.types.functions import BaseFunction

_FRAME_WORDS = 2**17 + 1


def run_compiler(job: Callable[[], object]) -> None:
    """Run a job that compiles. This changes garbage collection and Numba for the whole process."""
    gc.disable()  # Collecting takes a good part of the compiler's time, so it is done only between jobs.
    gc.collect(0)
    _remember_call_types()

    def in_a_large_frame() -> None:
        job()

    # CPython keeps frames in chunks, and unmaps one whenever the calls in it return, as the compiler's do all
    # the time. A chunk's size is a power of two, so a frame just over one leaves room for all the others.
    in_a_large_frame.__code__ = in_a_large_frame.__code__.replace(co_stacksize=_FRAME_WORDS)
    in_a_large_frame()


@functools.cache
def _remember_call_types() -> None:
    """Left alone, Numba tries an operator's templates anew at each use, in each round of type inference."""
    resolve, known = BaseFunction.get_call_type, dict[object, Any]()

    def get_call_type(function: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws or (flags := ConfigStack.top_or_none()) is None:
            return resolve(function, context, args, kws)
        inherited = flags.nrt, flags.forceinline, flags.error_model, bool(flags.fastmath)
        if (key := (id(function), *args, inherited)) not in known:
            signature = resolve(function, context, args, kws)
            known[key] = signature, function.get_impl_key(signature), function  # The last keeps its id taken.
        signature, implementation, _ = known[key]
        function._impl_keys[signature.args] = implementation
        return signature

    BaseFunction.get_call_type = get_call_type  # type: ignore[assignment, method-assign]
