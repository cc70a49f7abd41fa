"""The decorators that compile a function: `kernel` if Python calls it, else `step` or `leaf`."""

import contextlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from blindbeam.numerics.cache import cache_folder, is_writable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it lets a loop round differently from one address to the next, and answers must repeat exactly.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    previous, folder = numba.config.CACHE_DIR, cache_folder(function.__module__)
    numba.config.CACHE_DIR, writable = str(folder), is_writable(folder)
    try:
        dispatcher = numba.njit(cache=writable, pipeline_class=_Whole, **_OPTIONS, **options)(function)
        if not writable:
            dispatcher._cache = _ReadOnlyCache(function)
        return cast(_Function, dispatcher)
    finally:
        numba.config.CACHE_DIR = previous


def leaf_kernel(function: _Function) -> _Function:
    """Compile a kernel that leaves allocating to its steps and returns no array. It takes arrays quicker."""
    return kernel(function, _nrt=False)


def step(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _inner(function, _nrt=True)


def leaf(function: _Function) -> _Function:
    """Compile a step that neither allocates nor returns arrays, and so needs no reference counts."""
    return _inner(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a leaf into each of its callers, for a loop in which passing its arguments would cost most."""
    return _inner(function, _nrt=False, forceinline=True)


# The rest leans on Numba's private interfaces; hence the upper bound on its version.


class _ReadOnlyCache(caching.FunctionCache):  # type: ignore[misc]
    """Left alone, Numba reads no cache that it cannot write."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        class _Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
            def ensure_cache_path(self) -> None: ...

        _locator_classes = (_Locator,)

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None: ...


def _inner(function: _Function, **options: bool) -> _Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=_ForLinking, **_OPTIONS, **options)(
        function
    )
    # Left alone, Numba compiles a step anew for each constant that it is called with.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve([*map(numba.types.unliteral, args)], kws)
    return cast(_Function, dispatcher)


class _Whole(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        (library := _WithPrivateSteps(target.codegen(), "kernel")).enable_object_caching()
        super().__init__(typing, target, library, *rest)


class _WithPrivateSteps(JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code. Told that nothing else calls its steps, LLVM passes them only what they use."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                # Not "internal": the loader would let that symbol stand in for the same step elsewhere.
                function.linkage = "private"
        super()._optimize_final_module()


class _ForLinking(Compiler):  # type: ignore[misc]
    """Left alone, Numba makes machine code of every step with all that it calls, only to do so again."""

    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _WithoutMachineCode(target.codegen(), "step"), *rest)


class _WithoutMachineCode(JITCodeLibrary):  # type: ignore[misc]
    """A step's code. What it calls is linked in only if a kernel calls it, and not at each step between."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        called: list[Any] = self._linking_libraries[:]
        self._linking_libraries.clear()
        # The linker takes only what is called already, so each library must come after all of its callers.
        reached = [one for library in called for one in (library, *getattr(library, "reached", ()))]
        self.reached = [*dict.fromkeys(reversed(reached))][::-1]
        super().finalize()
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"

    def _get_module_for_linking(self) -> Any:
        module = self._final_module.clone()
        for library in self.reached:
            is_step = isinstance(library, _WithoutMachineCode)
            module.link_in(
                library._final_module if is_step else library._get_module_for_linking(), preserve=True
            )
        return module

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self._codegen.target_data)

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True
