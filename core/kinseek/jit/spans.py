"""A kernel sees an array as a span: a pointer and a length.

Unlike Numba's own arrays, spans have no reference counts, strides or negative indices, which cost both run time and
compile time. Integers load as int64, so that mixing signed and unsigned arrays never yields a float.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from kinseek.jit.machine import machine

INT64 = ir.IntType(64)


class Span(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"span[{element}]")

    @property
    def scalar(self) -> Any:
        return types.int64 if isinstance(self.element, types.Integer) else self.element


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.element)), ("length", types.int64)])


def make_span(context: Any, builder: Any, kind: Span, data: Any, length: Any) -> Any:
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    return builder.insert_value(builder.insert_value(empty, data, 0), length, 1)


def address(context: Any, builder: Any, span: Any, offset: Any, count: int | None = 1) -> Any:
    """Emit a pointer to `count` elements at `offset`. Tests compile with a check that these are inside the array."""
    if count is not None and machine().check_bounds:
        past_end = builder.icmp_signed(">", builder.add(offset, INT64(count)), builder.extract_value(span, 1))
        with builder.if_then(builder.or_(past_end, builder.icmp_signed("<", offset, INT64(0))), likely=False):
            context.call_conv.return_user_exc(builder, IndexError)
    return builder.gep(builder.extract_value(span, 0), [offset])


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    def typer(span: Any, index: Any) -> Any:
        if not isinstance(span, Span):
            return None
        return span if isinstance(index, types.SliceType) else span.scalar

    return typer


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda span, index, value: types.none if isinstance(span, Span) else None


@type_callable(len)
def _type_len(_: Any) -> Any:
    return lambda span: types.int64 if isinstance(span, Span) else None


@lower_builtin(operator.getitem, Span, types.Integer)
def _getitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_type = signature.args
    index = context.cast(builder, args[1], index_type, types.int64)
    return context.cast(builder, builder.load(address(context, builder, args[0], index)), kind.element, kind.scalar)


@lower_builtin(operator.getitem, Span, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bounds = context.make_helper(builder, signature.args[1], args[1])
    length = builder.extract_value(args[0], 1)
    stop = builder.select(builder.icmp_signed("<", bounds.stop, length), bounds.stop, length)
    data = address(context, builder, args[0], bounds.start, 0)
    return make_span(context, builder, signature.args[0], data, builder.sub(stop, bounds.start))


@lower_builtin(operator.setitem, Span, types.Integer, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_type, value_type = signature.args
    index = context.cast(builder, args[1], index_type, types.int64)
    builder.store(context.cast(builder, args[2], value_type, kind.element), address(context, builder, args[0], index))
    return context.get_dummy_value()


@lower_builtin(len, Span)
def _len(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)
