"""Rules for sums along axes and their like, and for matrix products. Terms are taken in order."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsplit.backends.rules.elementwise import (
    Product,
    added_product,
    converted,
    maximum,
    minimum,
    product,
)
from jaxsplit.backends.scalar.entries import Entry, constant_entry, from_parts, parts_of
from jaxsplit.backends.scalar.formulas import is_nan, where
from jaxsplit.backends.scalar.mapping import mapped, tabulated
from jaxsplit.backends.scalar.statements import INDEX, Unsupported, Value
from jaxsplit.backends.scalar.translation import Operation, Rule
from jaxsplit.backends.scalar.views import Index, View, allow_loop, for_each, indices, is_small

_COMBINE: dict[str, Callable[[Entry, Entry], Entry]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}
_MOST_TERMS = 4096  # that are written out


def _neutral(name: str, type: str) -> Any:
    if name not in ("max", "min"):
        return {"prod": 1, "and": -1}.get(name, 0)
    if type[0] == "c":
        raise Unsupported(f"there is no rule for '{name}' of complex numbers")
    if type[0] in "iu":
        return np.iinfo(type).min if name == "max" else np.iinfo(type).max
    return name == "min" if type[0] == "b" else -math.inf if name == "max" else math.inf


def _folded(
    op: Operation,
    arrays: Sequence[View],
    neutral: Any,
    take: Callable[..., Entry],
    first: Any = None,
) -> View:
    """`take(*terms, so_far)` along the axes that the arrays have after those of the result."""
    builder, rank = op.builder, len(op.shape)
    extent, start = arrays[0].shape[rank:], constant_entry(builder, neutral, op.type)
    if not math.prod(extent):
        return View.of(builder, op.type, (), [start]).broadcast(op.shape)
    if is_small(op.shape) and is_small(extent) and arrays[0].size <= _MOST_TERMS:
        result = None
        for index in indices(extent):
            terms = [a.window([0] * rank + [*index], a.shape).axes(range(rank)) for a in arrays]
            if result is not None:
                result = mapped(take, op.type, op.shape, *terms, result)
            else:
                result = terms[0] if first is None else mapped(first, op.type, op.shape, *terms)
        return result.detached()  # type: ignore[union-attr]
    allow_loop(builder, arrays[0].shape)

    def over(index: Index, so_far: Entry) -> Entry:
        if len(index) == len(arrays[0].shape):
            return take(*(array.at(index) for array in arrays), so_far)
        return from_parts(
            builder.count(
                arrays[0].shape[len(index)],
                parts_of(so_far),
                lambda i, parts: parts_of(over([*index, i], from_parts(parts))),
            )
        )

    result = View.in_memory(builder, op.type, op.shape)
    for_each(builder, op.shape, lambda index: result.put(index, over(index, start)))
    return result


def _with_last(array: View, axes: Sequence[int]) -> View:
    return array.axes([*(i for i in range(len(array.shape)) if i not in axes), *sorted(axes)])


def _reduction(name: str) -> Rule:
    def rule(op: Operation, x: View | Product) -> View:
        if isinstance(x, Product):
            factors = [_with_last(factor, op.params["axes"]) for factor in x]
            return _folded(op, factors, 0, added_product, product)
        terms = [_with_last(x, op.params["axes"])]
        return _folded(op, terms, _neutral(name, x.type), lambda a, b: _COMBINE[name](b, a))

    return rule


def _dot(op: Operation, a: View, b: View) -> View:
    (a_summed, b_summed), (a_batch, b_batch) = op.params["dimension_numbers"]
    rank, first_free = len(op.shape), len(a_batch)
    shape, factors = (*op.shape, *(a.shape[i] for i in a_summed)), []
    for x, summed, batch in ((a, a_summed, a_batch), (b, b_summed, b_batch)):
        free = [i for i in range(len(x.shape)) if i not in (*summed, *batch)]
        axes = (
            *range(len(batch)),
            *range(first_free, first_free + len(free)),
            *range(rank, len(shape)),
        )
        first_free += len(free)
        if x.type != op.type:
            x = mapped(lambda entry: converted(entry, op.type), op.type, x.shape, x)
        factors.append(x.axes([*batch, *free, *summed]).broadcast(shape, axes))
    if op.type[0] == "b":
        return _folded(op, factors, 0, lambda p, q, r: (p & q) | r, operator.and_)
    return _folded(op, factors, 0, added_product, product)


def _cumulative(name: str) -> Rule:
    def rule(op: Operation, x: View) -> View:
        result, axis = View.blank(op.builder, op.type, op.shape), op.params["axis"]
        source, target, last = _with_last(x, [axis]), _with_last(result, [axis]), op.shape[axis] - 1

        def take(index: Index, i: Any, parts: Sequence[Value]) -> Sequence[Value]:
            place = [*index, last - i if op.params["reverse"] else i]
            target.put(place, total := _COMBINE[name](from_parts(parts), source.at(place)))
            return parts_of(total)

        start = parts_of(constant_entry(op.builder, _neutral(name, x.type), x.type))
        if result.storage is None:
            for index in indices(source.shape[:-1]):
                parts: Sequence[Value] = start
                for i in range(last + 1):
                    parts = take(index, i, parts)
            return result

        def along_line(index: Index) -> None:
            op.builder.count(last + 1, start, lambda i, parts: take(index, i, parts))

        allow_loop(op.builder, op.shape)
        for_each(op.builder, source.shape[:-1], along_line)
        return result

    return rule


def _place_of_extreme(is_better: Callable[[Value, Value], Value]) -> Rule:
    """The first of equals wins, and a NaN wins over any number."""

    def rule(op: Operation, x: View) -> View:
        builder, lines = op.builder, _with_last(x, op.params["axes"])
        allow_loop(builder, x.shape)

        def place(index: Index) -> Value:
            def take(i: Any, best: Sequence[Value]) -> list[Value]:
                entry = lines.at([*index, i])
                wins = is_better(entry, best[0]) | (is_nan(entry) & ~is_nan(best[0]))
                return [where(wins, entry, best[0]), where(wins, i, best[1])]

            best = [lines.at([*index, 0]), builder.constant(0, INDEX)]
            if not is_small(lines.shape[-1:]):
                return builder.count(lines.shape[-1], best, take)[1].astype(op.type)
            for i in range(1, lines.shape[-1]):
                best = take(i, best)
            return best[1].astype(op.type)

        return tabulated(builder, op.type, op.shape, place)

    return rule


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduction(name) for name in _COMBINE},
    **{f"cum{name}": _cumulative(name) for name in ("sum", "prod", "max", "min")},
    "dot_general": _dot,
    "argmax": _place_of_extreme(operator.gt),
    "argmin": _place_of_extreme(operator.lt),
}
