"""A number type for kernels that holds one value for each of eight lanes, and computes with all at once.

A model of a few reaches has no loop long enough for the compiler to vectorise. Its hypotheses are many, so
a `Bundle` puts them side by side in vector registers, and a kernel reads as if it ran one. Arithmetic mixes
bundles and plain numbers; a comparison gives ones and zeros. No lane's value depends on its neighbours'.

Each function's body is its meaning for one lane, which is what runs where numba's compiler is switched off.
numba's cache misses an edit to this file: delete the `.nbi` files after one.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias, TypeVar

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from pfleak.arrays import Floats

Bundle: TypeAlias = float
Bundles: TypeAlias = Floats
WIDTH = 1 if vars(config)["DISABLE_JIT"] else 8

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NUMBERS, _MATRIX = (types.Float, types.Integer), types.float64[:, ::1]
_VECTOR, _INDICES = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


class _BundleType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, _NUMBERS) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _NUMBERS) else None


_BUNDLE = _BundleType("Bundle")


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: _BundleType) -> None:
        super().__init__(manager, bundle, _VECTOR)


def _vector_of(builder: Any, values: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


def _lanes_of(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, cgutils.int32_t(lane)) for lane in range(WIDTH)]


@lower_cast(types.Float, _BundleType)
@lower_cast(types.Integer, _BundleType)
def _in_every_lane(context: Any, builder: Any, number_type: Any, bundle_type: Any, number: Any) -> Any:
    return _vector_of(builder, [context.cast(builder, number, number_type, types.float64)] * WIDTH)


def _define(function: Any, typing: Callable[..., Any], code: Callable[..., Any], *kinds: Any) -> None:
    """Teach numba a `function` of arguments of these `kinds`. `typing` gives the signature of a call."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            return typing(*given)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, *kinds)(code)


def _compiled_as(
    code: Callable[..., Any], count: int, result: Any = _BUNDLE
) -> Callable[[_Function], _Function]:
    """Compile a function of `count` bundles as `code(builder, *vectors)`. Numbers may stand for bundles."""

    def define(function: _Function) -> _Function:
        is_own = function.__module__ == __name__
        _define(
            function,
            lambda *given: result(*[_BUNDLE] * count) if is_own or _BUNDLE in given else None,
            lambda context, builder, signature, vectors: code(builder, *vectors),
            *[_BundleType] * count,
        )
        return function

    return define


def _intrinsic(name: str) -> Callable[..., Any]:
    def code(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [vector]
        )

    return code


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.uitofp(builder.fcmp_ordered(symbol, left, right), _VECTOR)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(symbol, left, right), left, right)


def _extreme(symbol: str) -> Callable[..., Any]:
    """Folds the vector in halves, so that its first lane holds the extreme."""

    def folded(builder: Any, vector: Any, half: int) -> Any:
        order = ir.VectorType(cgutils.int32_t, WIDTH)([lane ^ half for lane in range(WIDTH)])
        return _choice(symbol)(builder, vector, builder.shuffle_vector(vector, vector, order))

    def code(builder: Any, vector: Any) -> Any:
        halves = [WIDTH >> level for level in range(1, WIDTH.bit_length())]
        vector = reduce(lambda so_far, half: folded(builder, so_far, half), halves, vector)
        return builder.fptosi(builder.extract_element(vector, cgutils.int32_t(0)), cgutils.intp_t)

    return code


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _compiled_as(getattr(ir.IRBuilder, _instruction), 2)(getattr(operator, _prefix + _name))
for _name, _symbol in (("eq", "=="), ("gt", ">"), ("le", "<=")):
    _compiled_as(_comparison(_symbol), 2)(getattr(operator, _name))
_compiled_as(_intrinsic("sqrt"), 1)(math.sqrt)
_compiled_as(_intrinsic("fabs"), 1)(abs)


@_compiled_as(lambda builder, vector: vector, 1)
def bundle(value: float) -> Bundle:
    """The same number in every lane."""
    return float(value)


@_compiled_as(lambda builder: _VECTOR([float(lane) for lane in range(WIDTH)]), 0)
def lane_numbers() -> Bundle:
    return 0.0


@_compiled_as(_intrinsic("floor"), 1)
def floor(value: Bundle) -> Bundle:
    return value // 1.0


@_compiled_as(_choice(">"), 2)
def at_least(value: Bundle, low: Bundle) -> Bundle:
    """NaN gives the bound, so that a lane that diverged still makes a valid index."""
    return value if value > low else low


@_compiled_as(_choice("<"), 2)
def at_most(value: Bundle, high: Bundle) -> Bundle:
    return value if value < high else high


@_compiled_as(
    lambda builder, test, *both: builder.select(builder.fcmp_ordered("!=", test, _VECTOR(None)), *both), 3
)
def where(condition: Bundle, value: Bundle, otherwise: Bundle) -> Bundle:
    return value if condition else otherwise


@_compiled_as(_extreme("<"), 1, types.intp)
def lowest(index: Bundle) -> int:
    """Of the lanes' whole numbers."""
    return int(index)


@_compiled_as(_extreme(">"), 1, types.intp)
def highest(index: Bundle) -> int:
    return int(index)


@_compiled_as(lambda builder, vector: builder.extract_element(vector, cgutils.int32_t(0)), 1, types.float64)
def first_lane(value: Bundle) -> float:
    return value


def gather(matrix: Floats, row: Bundle, column: Bundle) -> Bundle:
    """Each lane's own entry of a matrix in C order. The indices are whole numbers, and are not checked."""
    return float(matrix[int(row), int(column)])


def scatter(matrix: Floats, row: Bundle, column: Bundle, value: Bundle) -> None:
    """The reverse of `gather`."""
    matrix[int(row), int(column)] = value


def swap_squares(matrix: Floats, row: int, column: int) -> None:
    """Transpose the square of `WIDTH` entries a side that begins there, with its mirror image."""
    matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


def bundled(array: Floats) -> Bundles:
    """A view in which each `WIDTH` numbers along a row are one bundle. The array must be in C order."""
    return array


def _entries(context: Any, builder: Any, matrix: Any, row: Any, column: Any) -> list[Any]:
    """The address of each lane's entry."""
    matrix = context.make_array(_MATRIX)(context, builder, matrix)
    columns = _in_every_lane(context, builder, types.intp, _BUNDLE, builder.extract_value(matrix.shape, 1))
    offsets = builder.fptosi(builder.fadd(builder.fmul(row, columns), column), _INDICES)
    return [builder.gep(matrix.data, [offset]) for offset in _lanes_of(builder, offsets)]


def _gather(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """Lanes that differ by a nudge mostly want the same entry, and one load then serves them all."""
    matrix, row, column = given
    found = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(builder.and_(_is_uniform(builder, row), _is_uniform(builder, column))) as branches:
        for branch, lanes in zip(branches, (1, WIDTH), strict=True):
            with branch:
                values = [
                    builder.load(entry) for entry in _entries(context, builder, matrix, row, column)[:lanes]
                ]
                builder.store(_vector_of(builder, values * (WIDTH // lanes)), found)
    return builder.load(found)


def _is_uniform(builder: Any, vector: Any) -> Any:
    equal = builder.fcmp_ordered("==", vector, _vector_of(builder, _lanes_of(builder, vector)[:1] * WIDTH))
    return builder.icmp_signed("==", builder.bitcast(equal, ir.IntType(WIDTH)), ir.IntType(WIDTH)(-1))


def _scatter(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    for entry, value in zip(
        _entries(context, builder, *given[:3]), _lanes_of(builder, given[3]), strict=True
    ):
        builder.store(value, entry)
    return context.get_dummy_value()


def _swap_squares(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    matrix = context.make_array(_MATRIX)(context, builder, given[0])
    stride, squares = builder.extract_value(matrix.shape, 1), []
    for row, column in (given[1:], given[:0:-1]):
        starts = (builder.mul(builder.add(row, cgutils.intp_t(lane)), stride) for lane in range(WIDTH))
        entries = (builder.gep(matrix.data, [builder.add(start, column)]) for start in starts)
        squares.append([builder.bitcast(entry, _VECTOR.as_pointer()) for entry in entries])
    loaded = [[builder.load(row, align=8) for row in square] for square in squares]
    halves = [[lane // 2 + half + lane % 2 * WIDTH for lane in range(WIDTH)] for half in (0, WIDTH // 2)]
    zips = list(map(ir.VectorType(cgutils.int32_t, WIDTH), halves))
    for rows, square in zip(loaded, squares[::-1], strict=True):
        for _ in range(WIDTH.bit_length() - 1):  # So many perfect shuffles of the rows are a transpose.
            pairs = zip(rows[: WIDTH // 2], rows[WIDTH // 2 :], strict=True)
            rows = [builder.shuffle_vector(*pair, order) for pair in pairs for order in zips]
        for row, place in zip(rows, square, strict=True):
            builder.store(row, place, align=8)
    return context.get_dummy_value()


def _bundled(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    source = context.make_array(signature.args[0])(context, builder, given[0])
    view = context.make_array(signature.return_type)(context, builder)
    (*shape, length), size = cgutils.unpack_tuple(builder, source.shape), cgutils.intp_t(8 * WIDTH)
    context.populate_array(
        view,
        data=builder.bitcast(source.data, view.data.type),
        shape=[*shape, builder.sdiv(length, cgutils.intp_t(WIDTH))],
        strides=[*cgutils.unpack_tuple(builder, source.strides)[:-1], size],
        itemsize=size,
        meminfo=None,
    )
    return view._getvalue()


_define(gather, lambda *_: _BUNDLE(_MATRIX, _BUNDLE, _BUNDLE), _gather, _MATRIX, *[_BundleType] * 2)
_define(scatter, lambda *_: types.none(_MATRIX, *[_BUNDLE] * 3), _scatter, _MATRIX, *[_BundleType] * 3)
_define(
    swap_squares, lambda *_: types.none(_MATRIX, *[types.intp] * 2), _swap_squares, _MATRIX, *[types.intp] * 2
)
_define(
    bundled,
    lambda array: types.Array(_BUNDLE, array.ndim, "C", aligned=False)(array),
    _bundled,
    types.Array,
)
