"""The LLVM instructions behind `lanes`.

A real vector is <8 x double>, and a complex one <16 x double>, interleaved as in memory. LLVM splits
them into whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, doubles: int) -> None:
        self.ir = ir.VectorType(ir.DoubleType(), doubles)
        super().__init__(name=f"lanes{doubles}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.ir)


REAL, COMPLEX = _Vector(WIDTH), _Vector(2 * WIDTH)
_EVEN, _ODD = list(range(0, 2 * WIDTH, 2)), list(range(1, 2 * WIDTH, 2))
_TWICE = [i // 2 for i in range(2 * WIDTH)]
_FLAGS = ("contract",)


def _is_complex(kind: Any) -> bool:
    return kind == COMPLEX or isinstance(kind, types.Complex)


def widest(*kinds: Any) -> Any:
    """The type of arithmetic on these operands; None if none is a vector."""
    if not any(isinstance(kind, _Vector) for kind in kinds):
        return None
    return COMPLEX if any(map(_is_complex, kinds)) else REAL


def holding(array: Any) -> Any:
    """The vector type for an array's elements."""
    return {types.float64: REAL, types.complex128: COMPLEX}[array.dtype]


class Emitter:
    """Writes vector instructions. An operand is a pair of its Numba type and its LLVM value."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def _pick(self, first: Any, order: list[int], second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def _call(self, name: str, *values: Any) -> Any:
        kind = values[0].type
        signature = ir.FunctionType(kind, [kind] * len(values))
        name = f"llvm.{name}.v{kind.count}f64"
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), values)

    def _part(self, operand: Any, imaginary: bool, doubles: int) -> Any:
        """An operand's real or imaginary part, in every slot of its lane."""
        kind, value = operand
        if kind == COMPLEX:
            return self._pick(value, [2 * i + imaginary for i in _TWICE])
        if kind == REAL:
            return value if doubles == WIDTH else self._pick(value, _TWICE)
        if isinstance(kind, types.Complex):
            value = self.builder.extract_value(value, int(imaginary))
        else:
            value = self.context.cast(self.builder, value, kind, types.float64)
        one = self.builder.insert_element(ir.Constant(REAL.ir, ir.Undefined), value, ir.IntType(32)(0))
        return self._pick(one, [0] * doubles)

    def _as(self, operand: Any, result: Any) -> Any:
        if operand[0] == result:
            return operand[1]
        real = self._part(operand, False, result.ir.count)
        if result == REAL:
            return real
        imag = self._part(operand, True, 2 * WIDTH) if _is_complex(operand[0]) else COMPLEX.ir(None)
        return self._pick(real, [i + 2 * WIDTH * (i % 2) for i in range(2 * WIDTH)], imag)

    def _address(self, array: Any, index: Any) -> Any:
        kind, value = array
        indices = cgutils.unpack_tuple(self.builder, index[1])
        indices = [
            self.context.cast(self.builder, i, t, types.intp) for i, t in zip(indices, index[0], strict=True)
        ]
        struct = self.context.make_array(kind)(self.context, self.builder, value)
        pointer = cgutils.get_item_pointer(self.context, self.builder, kind, struct, indices)
        return self.builder.bitcast(pointer, holding(kind).ir.as_pointer())

    def _fold(self, value: Any, combine: Callable[[Any, Any], Any], keep: int) -> list[Any]:
        while (half := value.type.count // 2) >= keep:
            value = combine(
                self._pick(value, list(range(half))), self._pick(value, list(range(half, 2 * half)))
            )
        return [self.builder.extract_element(value, ir.IntType(32)(i)) for i in range(keep)]

    def load(self, array: Any, index: Any) -> Any:
        return self.builder.load(self._address(array, index), align=8)

    def store(self, array: Any, index: Any, value: Any) -> Any:
        self.builder.store(self._as(value, holding(array[0])), self._address(array, index), align=8)
        return self.context.get_dummy_value()

    def load_column(self, array: Any, index: Any, stride: Any) -> Any:
        pair = ir.VectorType(ir.DoubleType(), 2)
        first = self.builder.bitcast(self._address(array, index), pair.as_pointer())
        offsets = [self.builder.mul(stride[1], stride[1].type(i)) for i in range(WIDTH)]
        pieces = [self.builder.load(self.builder.gep(first, [offset]), align=8) for offset in offsets]
        while len(pieces) > 1:
            both = list(range(2 * pieces[0].type.count))
            pieces = [self._pick(a, both, b) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
        return pieces[0]

    def splat(self, scalar: Any) -> Any:
        return self._as(scalar, widest(REAL, scalar[0]))

    def add(self, a: Any, b: Any) -> Any:
        result = widest(a[0], b[0])
        return self.builder.fadd(self._as(a, result), self._as(b, result), flags=_FLAGS)

    def sub(self, a: Any, b: Any) -> Any:
        result = widest(a[0], b[0])
        return self.builder.fsub(self._as(a, result), self._as(b, result), flags=_FLAGS)

    def truediv(self, a: Any, b: Any) -> Any:
        return self.builder.fdiv(self._as(a, REAL), self._as(b, REAL))

    def mul(self, a: Any, b: Any) -> Any:
        return self.fma(a, b, None)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        if b[0] != COMPLEX and (a[0] == COMPLEX or _is_complex(b[0]) > _is_complex(a[0])):
            a, b = b, a
        result = widest(a[0], b[0])
        vector, factor = self._as(b, result), self._part(a, False, result.ir.count)
        if c is None:
            out = self.builder.fmul(factor, vector, flags=_FLAGS)
        else:
            out = self._call("fmuladd", factor, vector, self._as(c, result))
        if not _is_complex(a[0]):
            return out
        imag, swapped = self._part(a, True, 2 * WIDTH), self._pick(vector, [i ^ 1 for i in range(2 * WIDTH)])
        signs = COMPLEX.ir([-1.0, 1.0] * WIDTH)
        # The signs go to the operand that loops reuse: a vector first factor, else the second.
        if a[0] == COMPLEX:
            return self._call("fmuladd", self.builder.fmul(imag, signs), swapped, out)
        return self._call("fmuladd", imag, self.builder.fmul(swapped, signs), out)

    def fma_parts(self, a: Any, b: Any, c: Any) -> Any:
        return self._call("fmuladd", a[1], b[1], c[1])

    def conj(self, a: Any) -> Any:
        return self.builder.fmul(a[1], COMPLEX.ir([1.0, -1.0] * WIDTH))

    def times_j(self, a: Any) -> Any:
        return self._pick(self.conj(a), [i ^ 1 for i in range(2 * WIDTH)])

    def real(self, a: Any) -> Any:
        return self._pick(a[1], _EVEN)

    def imag(self, a: Any) -> Any:
        return self._pick(a[1], _ODD)

    def power(self, a: Any) -> Any:
        real, imag = self.real(a), self.imag(a)
        return self._call("fmuladd", real, real, self.builder.fmul(imag, imag))

    def _larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def maximum(self, a: Any, b: Any) -> Any:
        return self._larger(a[1], b[1])

    def largest(self, a: Any) -> Any:
        return self._fold(a[1], self._larger, 1)[0]

    def total(self, a: Any) -> Any:
        parts = self._fold(a[1], self.builder.fadd, a[0].ir.count // WIDTH)
        return parts[0] if a[0] == REAL else cgutils.make_anonymous_struct(self.builder, parts)


def define(function: Any, result: Callable[..., Any], *argument_types: Any) -> None:
    """Compile calls of a function to the `Emitter` method of its name; `result` gives their type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        method = getattr(Emitter(context, builder), function.__name__)
        return method(*zip(signature.args, values, strict=True))

    type_callable(function)(lambda _context: result)
    if argument_types:
        lower_builtin(function, *argument_types)(emit)
    else:
        for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(function, *pair)(emit)


for _operator in (operator.add, operator.sub, operator.mul):
    define(_operator, lambda a, b: widest(a, b))
define(operator.truediv, lambda a, b: REAL if widest(a, b) == REAL else None)
