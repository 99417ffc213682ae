"""A vector of `LANES` floats for Numba kernels, with the usual arithmetic.

LLVM maps it to whatever the CPU has (AVX-512, AVX2, SSE, NEON). Unlike an auto-vectorised loop it
has no scalar remainder, so a pixel gets the same bits wherever it lies in a tile.
Arrays are flat and indices are not checked: callers pad rows to whole vectors.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from tiledmpg.core.compiled.jit import intrinsic

Vector = Any  # exists only in compiled code

FUSED = {"flags": ("contract",)}  # lets LLVM fuse a product with a sum, and nothing riskier
_INT32 = ir.IntType(32)


# Most CPUs split these into two registers or more, and work on one while the other waits.
LANES = 16


def whole_vectors(count: int) -> int:
    """Round a number of floats up to a multiple of `LANES`."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"Vector({element}, {lanes})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """For other intrinsics: lanes picked from two vectors, which are numbered in one run."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(order))(order))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each scalar repeated in all lanes."""
    vector = signature.return_type
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)

    def widen(kind: Any, value: Any) -> Any:
        if isinstance(kind, _VectorType):
            return value
        scalar = context.cast(builder, value, kind, vector.element)
        first = builder.insert_element(blank, scalar, _INT32(0))
        return shuffle(builder, first, blank, [0] * vector.lanes)

    return [widen(kind, value) for kind, value in zip(signature.args, values, strict=True)]


def _vector_among(*kinds: Any) -> _VectorType | None:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    """Signature and code of an operation whose scalar arguments apply to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, values))

    return types.Type.__call__(_vector_among(*kinds), *kinds), generate


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _as_vectors(context, builder, signature, values)
        return getattr(builder, instruction)(left, right, **FUSED)

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda left, right: _vector_among(left, right))
        lower_builtin(symbol, _VectorType, _VectorType)(generate)
        lower_builtin(symbol, _VectorType, types.Number)(generate)
        lower_builtin(symbol, types.Number, _VectorType)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def vector_address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int
) -> Any:
    """For other intrinsics: a pointer to the vector at an index of an array of the type `kind`."""
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    vector = context.get_value_type(_VectorType(kind.dtype, lanes))
    return builder.bitcast(start, vector.as_pointer())


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    bits = 32 if isinstance(value.type.element, ir.FloatType) else 64
    name = f"llvm.{name}.v{value.type.count}f{bits}"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def makers(lanes: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`load` and `zeros` for vectors of some length. All else follows its arguments."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """`array[index : index + lanes]`."""

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            place = vector_address(context, builder, array, values[0], values[1], lanes)
            return builder.load(place, align=1)

        return _VectorType(array.dtype, lanes)(array, types.intp), generate

    @intrinsic
    def zeros(_: Any, like: Any) -> Any:
        """Zero in every lane, in the float type of the array `like`."""
        vector = _VectorType(like.dtype, lanes)
        return vector(like), lambda context, *_: ir.Constant(context.get_value_type(vector), None)

    return load, zeros


load, zeros = makers(LANES)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index : index + lanes] = vector`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = vector_address(context, builder, array, values[0], values[1], vector.lanes)
        builder.store(values[2], place, align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """The square root of each lane."""
    return _lanewise(lambda builder, x: _call_llvm(builder, "sqrt", x), vector)


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    """Each lane without its sign."""
    return _lanewise(lambda builder, x: _call_llvm(builder, "fabs", x), vector)


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    """The smaller of each pair; `second` where either is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), first, second)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger of each pair; `second` where either is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), first, second)


@intrinsic
def if_nonnegative(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `test >= 0`, and `otherwise` where it is negative or NaN."""

    def emit(builder: Any, x: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">=", x, ir.Constant(x.type, None)), yes, no)

    return _lanewise(emit, test, then, otherwise)


@intrinsic
def shift_in(_: Any, before: Any, vector: Any) -> Any:
    """Each lane's left neighbour, given the vector that lies before this one."""
    order = list(range(LANES - 1, 2 * LANES - 1))
    return _lanewise(lambda builder, x, y: shuffle(builder, x, y, order), before, vector)


@intrinsic
def doubled(_: Any, vector: Any) -> Any:
    """Each lane of the first half, twice in a row."""
    order = [lane // 2 for lane in range(LANES)]
    return _lanewise(lambda builder, x: shuffle(builder, x, x, order), vector)


@intrinsic
def pair_sums(_: Any, first: Any, second: Any) -> Any:
    """The sum of each two neighbouring lanes, in two vectors that lie in a row."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        halves = (shuffle(builder, x, y, list(range(at, 2 * LANES, 2))) for at in (0, 1))
        return builder.fadd(*halves)

    return _lanewise(emit, first, second)


# ln(1 + t) / t on [sqrt(1/2) - 1, sqrt(2) - 1], from a Chebyshev fit; highest power first.
_LOG_SERIES = (
    -0.098953507,
    0.161262479,
    -0.172782061,
    0.199133479,
    -0.249689070,
    0.333346060,
    -0.500003751,
    0.999999968,
)
_ROOT_HALF_BITS = 0x3F3504F3


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """The natural logarithm of positive lanes. In float32 it is a polynomial, good to 3e-7."""

    def emit(b: Any, x: Any) -> Any:
        if not isinstance(x.type.element, ir.FloatType):
            return _call_llvm(b, "log", x)
        integers = ir.VectorType(_INT32, LANES)
        bits = b.bitcast(x, integers)
        power = b.ashr(b.sub(bits, integers(_ROOT_HALF_BITS)), integers(23))
        t = b.fsub(b.bitcast(b.sub(bits, b.shl(power, integers(23))), x.type), x.type(1.0))
        series = x.type(_LOG_SERIES[0])
        for coefficient in _LOG_SERIES[1:]:
            series = b.fadd(b.fmul(series, t, **FUSED), x.type(coefficient), **FUSED)
        octaves = b.fmul(b.sitofp(power, x.type), x.type(math.log(2)))
        return b.fadd(b.fmul(series, t, **FUSED), octaves, **FUSED)

    return _lanewise(emit, vector)
