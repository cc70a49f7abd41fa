"""Eight real or complex numbers at a time, inside kernels.

Lanes take `+`, `-` and `*` with each other and with scalars, and real lanes take `/`. Arrays must be in C
order, and an index of one number counts through all their elements. Nothing checks bounds: see `storage`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types

from blindbeam.numerics.lowering import WIDTH as WIDTH
from blindbeam.numerics.lowering import Vector, combined, define, holding, is_complex

Lanes = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _instruction(result: Callable[..., Any]) -> Callable[[_Function], _Function]:
    def register(function: _Function) -> _Function:
        define(function, result, *[types.Any] * function.__code__.co_argcount)
        return function

    return register


@_instruction(lambda array, index: holding(array))
def load(array: Any, index: tuple[int, ...]) -> Lanes:
    """The elements that start at `index`."""


@_instruction(lambda array, index, stride: holding(array))
def load_column(array: Any, index: tuple[int, ...], stride: int) -> Lanes:
    """The complex elements that start at `index` and lie `stride` elements apart."""


@_instruction(lambda array, index, value: types.none)
def store(array: Any, index: tuple[int, ...], value: Lanes) -> None:
    """Write lanes, or one scalar in every lane, from `index` on."""


@_instruction(lambda scalar: Vector(is_complex(scalar), False))
def splat(scalar: complex) -> Lanes:
    """One number in every lane."""


@_instruction(lambda a, b, c: combined(a, b, c))
def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a * b + c, fused."""


@_instruction(lambda a, b, c: combined(a, b, c))
def fma_parts(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Re a Re b + j Im a Im b + c. The two parts of the total add up to Re(a^H b)."""


@_instruction(lambda a: a)
def conj(a: Lanes) -> Lanes:
    """The complex conjugate."""


@_instruction(lambda a: a)
def times_j(a: Lanes) -> Lanes:
    """j a."""


@_instruction(lambda a: Vector(False, a.single))
def real(a: Lanes) -> Lanes:
    """The real parts."""


@_instruction(lambda a: Vector(False, a.single))
def imag(a: Lanes) -> Lanes:
    """The imaginary parts."""


@_instruction(lambda a: Vector(False, a.single))
def power(a: Lanes) -> Lanes:
    """|a|^2 of complex lanes."""


@_instruction(lambda a, b: combined(a, b))
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger of two reals, lane by lane."""


@_instruction(lambda a: types.float64)
def largest(a: Lanes) -> Any:
    """The largest of the real lanes."""


@_instruction(lambda a: types.complex128 if a.is_complex else types.float64)
def total(a: Lanes) -> Any:
    """The sum over the lanes."""
