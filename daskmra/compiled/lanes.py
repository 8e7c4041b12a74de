"""Numbers that hold a value for each of eight rows, and so fill the processor's vectors.

Numba does not vectorise a butterfly by itself. In compiled code, these real or complex numbers take
+, −, * and /, with each other or with a scalar, and each lane's result depends on that lane alone.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

WIDTH = 8
_CACHE_LINE = 64
# A product and a sum may be fused. Nothing is reordered, and NaN stays NaN.
_FUSED = ("contract",)

# Compiled callers leave out an intrinsic's first argument, which its own type would not allow.
intrinsic: Any = extending.intrinsic

# The real part of a value in LLVM, and its imaginary part if it has one.
Parts = list[ir.Value]


def empty_lanes(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return memory for so many real numbers, or half as many complex ones, for `reals`."""
    size = count * WIDTH * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype)


class Lanes(types.Type):
    def __init__(self, real: types.Float, n_parts: int = 1) -> None:
        self.real, self.n_parts = real, n_parts
        self.vector = ir.VectorType(
            ir.FloatType() if real.bitwidth == 32 else ir.DoubleType(), WIDTH
        )
        super().__init__(f"Lanes({real}, {n_parts})")


class View(types.Type):
    """Memory read as `Lanes`. It takes `[i]`, and `+ i` to move its start, and checks no bounds."""

    def __init__(self, item: Lanes) -> None:
        self.item = item
        super().__init__(f"View({item})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.n_parts))


@register_model(View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: View) -> None:
        super().__init__(manager, kind, kind.item.vector.as_pointer())


def constant(kind: ir.Type, value: float) -> ir.Constant:
    return ir.Constant(ir.VectorType(kind, WIDTH), [value] * WIDTH)


def converted(builder: ir.IRBuilder, vector: ir.Value, wanted: ir.VectorType) -> ir.Value:
    if isinstance(vector.type.element, ir.IntType):
        return builder.sitofp(vector, wanted)
    is_wider = isinstance(wanted.element, ir.DoubleType)
    return (builder.fpext if is_wider else builder.fptrunc)(vector, wanted)


def _parts(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: Any, like: Lanes) -> Parts:
    """Return the vectors of lanes or of a scalar, in the precision of `like`."""
    if isinstance(kind, Lanes):
        parts = (builder.extract_value(value, i) for i in range(kind.n_parts))
        return [converted(builder, part, like.vector) for part in parts]
    scalars = [value]
    if isinstance(kind, types.Complex):
        scalars, kind = [builder.extract_value(value, i) for i in range(2)], kind.underlying_float
    blank, first = ir.Constant(like.vector, None), constant(ir.IntType(32), 0)
    scalars = [context.cast(builder, scalar, kind, like.real) for scalar in scalars]
    vectors = (builder.insert_element(blank, scalar, ir.IntType(32)(0)) for scalar in scalars)
    return [builder.shuffle_vector(vector, blank, first) for vector in vectors]


def _joined(builder: ir.IRBuilder, parts: Parts) -> ir.Value:
    value = ir.Constant(ir.ArrayType(parts[0].type, len(parts)), None)
    for i, part in enumerate(parts):
        value = builder.insert_value(value, part, i)
    return value


def _common(*kinds: Any) -> Lanes | None:
    """Return the type of a sum or a product. A scalar takes on the precision of the lanes."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    if not lanes or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        return None
    n_parts = max(
        *(one.n_parts for one in lanes), *(1 + (k in types.complex_domain) for k in kinds)
    )
    return Lanes(max((one.real for one in lanes), key=lambda real: real.bitwidth), n_parts)


def _lowered(build: Callable[..., Parts]) -> Callable[..., ir.Value]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        parts = [_parts(context, builder, *pair, signature.return_type) for pair in pairs]
        return _joined(builder, build(builder, *parts))

    return lower


def _sum(name: str, builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [getattr(builder, name)(x, y, flags=_FUSED) for x, y in zip(a, b, strict=True)]


def _product(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(*terms[::3], flags=_FUSED), builder.fadd(*terms[1:3], flags=_FUSED)]


def _quotient(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


for _operators, _build in (
    ((operator.add, operator.iadd), partial(_sum, "fadd")),
    ((operator.sub, operator.isub), partial(_sum, "fsub")),
    ((operator.mul, operator.imul), _product),
    ((operator.truediv,), _quotient),
):
    for _operator in _operators:
        type_callable(_operator)(lambda context: lambda a, b: _common(a, b))
        for _kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(_operator, *_kinds)(_lowered(_build))


@type_callable(operator.add)
def _type_of_moved(context: Any) -> Any:
    return lambda view, count: view if isinstance(view, View) else None


@type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    return lambda view, index: view.item if isinstance(view, View) else None


@type_callable(operator.setitem)
def _type_of_store(context: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, View) else None


def _pointers(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Parts:
    n_parts, number = signature.args[0].item.n_parts, ir.IntType(64)
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    first = builder.gep(values[0], [builder.mul(index, number(n_parts))])
    return [builder.gep(first, [number(i)]) for i in range(n_parts)]


@lower_builtin(operator.add, View, types.Integer)
def _moved(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return _pointers(context, builder, signature, values)[0]


@lower_builtin(operator.getitem, View, types.Integer)
def _load(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    pointers = _pointers(context, builder, signature, values)
    return _joined(builder, [builder.load(pointer, align=4) for pointer in pointers])


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    item = signature.args[0].item
    parts = _parts(context, builder, values[2], signature.args[2], item)
    parts += [ir.Constant(item.vector, None)] * (item.n_parts - len(parts))
    for part, pointer in zip(parts, _pointers(context, builder, signature, values), strict=True):
        builder.store(part, pointer, align=4)
    return context.get_dummy_value()


def _start(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    kind, start = signature.args[0], values[0]
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.bitcast(start, context.get_value_type(signature.return_type))


@intrinsic
def scalars(context: Any, array: Any) -> Any:
    """Return a pointer to a contiguous array, whose indexing spends nothing on checks."""
    return types.CPointer(array.dtype)(array), _start


@intrinsic
def reals(context: Any, array: Any) -> Any:
    """View a contiguous array of floats, eight at a time."""
    return View(Lanes(array.dtype))(array), _start


@intrinsic
def complexes(context: Any, view: Any) -> Any:
    """View each two reals of a view as a real and an imaginary part."""
    return View(Lanes(view.item.real, 2))(view), _start


def function_of_lanes(build: Callable[..., Parts], result: Callable[[Lanes], Lanes]) -> Any:
    """Return a compiled function of one argument, given how to build it in LLVM."""
    return intrinsic(lambda context, value: (result(value)(value), _lowered(build)))


def _same(kind: Lanes) -> Lanes:
    return kind


def _real(kind: Lanes) -> Lanes:
    return Lanes(kind.real)


def _call(name: str, builder: ir.IRBuilder, x: Parts) -> Parts:
    kind = x[0].type
    name = f"llvm.{name}.v{WIDTH}{kind.element.intrinsic_name}"
    function = builder.module.globals.get(name)
    return [
        builder.call(
            function or ir.Function(builder.module, ir.FunctionType(kind, [kind]), name), x
        )
    ]


def _power_of_two(builder: ir.IRBuilder, x: Parts) -> Parts:
    integer = ir.IntType(32)
    biased = builder.add(
        builder.fptosi(x[0], ir.VectorType(integer, WIDTH)), constant(integer, 127)
    )
    return [builder.bitcast(builder.shl(biased, constant(integer, 23)), x[0].type)]


real = function_of_lanes(lambda builder, z: z[:1], _real)
imag = function_of_lanes(lambda builder, z: z[1:], _real)
conj = function_of_lanes(lambda builder, z: [z[0], builder.fneg(z[1])], _same)
times_i = function_of_lanes(lambda builder, z: [builder.fneg(z[1]), z[0]], _same)
in_double = function_of_lanes(lambda builder, z: z, lambda z: Lanes(types.float64, z.n_parts))
sqrt = function_of_lanes(partial(_call, "sqrt"), _same)
rint = function_of_lanes(partial(_call, "rint"), _same)
# Of whole numbers in single precision, from −126 to 127.
power_of_two = function_of_lanes(_power_of_two, _same)


@intrinsic
def if_above(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, give `then` if a > b. Where either is NaN, give `otherwise`."""

    def build(builder: ir.IRBuilder, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
        return [builder.select(builder.fcmp_ordered(">", *a, *b), *then, *otherwise)]

    result: Any = _common(a, b, then, otherwise)
    return result(a, b, then, otherwise), _lowered(build)


@intrinsic
def any_above(context: Any, a: Any, b: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        is_above = builder.fcmp_ordered(">", *(builder.extract_value(one, 0) for one in values))
        bits = builder.bitcast(is_above, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), lower


@intrinsic
def even_and_odd_sums(context: Any, value: Any) -> Any:
    """Return the sum of the even lanes, and that of the odd ones."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        total, index = builder.extract_value(values[0], 0), ir.IntType(32)
        for step in (4, 2):
            partners = ir.Constant(ir.VectorType(index, WIDTH), [i ^ step for i in range(WIDTH)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        sums = [builder.extract_element(total, index(i)) for i in range(2)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(value.real, 2)(value), lower
