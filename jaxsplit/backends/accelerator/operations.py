"""Each operation of the scalar form, on arrays."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.backends.accelerator.program import RULES, WholeFunction, parts_in
from jaxsplit.backends.scalar.builder import Builder
from jaxsplit.backends.scalar.entries import from_parts, part_types, type_of
from jaxsplit.backends.scalar.program import needed_by
from jaxsplit.backends.scalar.statements import Unsupported, Value
from jaxsplit.backends.scalar.translation import Translation
from jaxsplit.backends.scalar.views import View


def spread(array: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, which is quicker to trace."""
    if array.shape == shape:
        return array
    return lax.broadcast_in_dim(array, shape, range(len(shape) - array.ndim, len(shape)))


def _common_shape(arrays: Sequence[Any]) -> tuple[int, ...]:
    shapes = {array.shape for array in arrays} - {()}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def alike(*arrays: Any) -> list[Any]:
    """The arrays, spread to one shape."""
    shape = _common_shape(arrays)
    return [spread(array, shape) for array in arrays]


def chosen(test: Any, if_true: Any, if_false: Any) -> Any:
    """`where`, likewise."""
    return if_true if if_true is if_false else lax.select(*alike(test, if_true, if_false))


def _extreme(of_integers: Callable[..., Any], is_first: Callable[..., Any]) -> Callable[..., Any]:
    def function(a: Any, b: Any) -> Any:
        return chosen(is_first(a, b), a, b) if a.dtype.kind == "f" else of_integers(a, b)

    return function


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(lax, name)
        for name in ["add", "sub", "mul", "div", "rem", "neg", "abs", "lt", "le", "eq", "ne"]
    },
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "shl": lax.shift_left,
    "max": _extreme(lax.max, lax.gt),
    "min": _extreme(lax.min, lax.lt),
    "fma": lambda a, b, c: lax.add(lax.mul(a, b), c),
    "select": chosen,
    "copy": lambda a: a,
}


def _function(function: WholeFunction, operands: Sequence[Any]) -> Any:
    rest = iter(alike(*operands))
    parts = (list(itertools.islice(rest, width)) for width in function.widths)
    arrays = (lax.complex(*both) if len(both) == 2 else both[0] for both in parts)
    result = function.primitive.bind(*arrays, **dict(function.params))
    return (lax.real, lax.imag)[function.part](result) if jnp.iscomplexobj(result) else result


def computed(value: Value, operands: Sequence[Any]) -> Any:
    """The array for a value, from those for its operands. NumPy's rules broadcast them."""
    if value.op == "function":
        return _function(value.detail, operands)
    if value.op == "convert":
        return lax.convert_element_type(operands[0], np.dtype(value.type))
    if value.op == "bitcast":
        return lax.bitcast_convert_type(operands[0], np.dtype(value.type))
    if value.op not in _OPERATIONS:
        raise Unsupported(f"an accelerator has no rule for '{value.op}'")
    shape = _common_shape(operands)
    return _OPERATIONS[value.op](*(spread(a, shape) if a.shape else a for a in operands))


def entrywise(jaxpr: Any) -> Callable[[Sequence[Any]], list[Any]]:
    """A jaxpr of single numbers, with no loop or branch, as a function of arrays that broadcast."""
    builder, arguments = Builder(packs=False), []
    for type in (type_of(aval.dtype) for aval in jaxpr.in_avals):
        parts = [builder.source("argument", part, None, builder.orbit) for part in part_types(type)]
        arguments.append(View.of(builder, type, (), [from_parts(parts)]))
    results = Translation(builder, RULES).run(jaxpr, arguments)
    needed = needed_by(value for result in results for value in parts_in(result))
    statements = [a for a in builder.setup.statements + builder.orbit.statements if a in needed]

    def function(arrays: Sequence[Any]) -> list[Any]:
        known: dict[Any, Any] = {
            a: constant(a) for a in needed if getattr(a, "op", "") == "constant"
        }
        for argument, array in zip(arguments, arrays, strict=True):
            parts = (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)
            known.update(zip(parts_in(argument), parts, strict=True))
        for value in statements:
            if isinstance(value, Value) and value not in known:
                known[value] = computed(value, [known[operand] for operand in value.operands])
        each = ([known[value] for value in parts_in(result)] for result in results)
        return [lax.complex(*alike(*parts)) if len(parts) == 2 else parts[0] for parts in each]

    return function


def constant(value: Value) -> Any:
    """The number of a value that is a constant."""
    return np.dtype(value.type).type(value.detail)
