"""The rule for sorting."""

from collections.abc import Sequence
from typing import Any

from jaxsplit.backends.rules.elementwise import in_total_order
from jaxsplit.backends.rules.indexing import clamped
from jaxsplit.backends.scalar.formulas import is_nan, where
from jaxsplit.backends.scalar.statements import BOOL, INDEX, Unsupported, Value
from jaxsplit.backends.scalar.translation import Operation, Rule
from jaxsplit.backends.scalar.views import Index, View, allow_loop, for_each


def _precedes(first: Sequence[Value], second: Sequence[Value]) -> Value:
    """In the order of words in a dictionary. Zeros are alike, and so are NaNs, which come last."""

    def key(x: Value) -> Value:
        if x.type[0] == "f":
            x = where(is_nan(x), float("nan"), where(x.equals(0), 0, x))
        return in_total_order(x)

    answer = first[0].builder.constant(False, BOOL)
    for a, b in zip(map(key, first[::-1]), map(key, second[::-1]), strict=True):
        answer = (a < b) | (a.equals(b) & answer)
    return answer


def _sorted_order(keys: Sequence[View]) -> View:
    """By merging runs of 1, 2, 4 and so on, which keeps equal keys in their order."""
    builder, (count,) = keys[0].builder, keys[0].shape
    orders, passes = View.in_memory(builder, INDEX, (2, count)), (count - 1).bit_length()
    builder.count(count, [], lambda i, _: orders.put([0, i], i))

    def one_pass(number: Value, _: Any) -> None:
        source, run = number & 1, builder.constant(1, INDEX) << number

        def take(i: Value, heads: list[Value]) -> list[Value]:
            first = i & -(2 * run)
            middle, end = (first + run).at_most(count), (first + 2 * run).at_most(count)
            left = where(i.equals(first), first, heads[0])
            right = where(i.equals(first), middle, heads[1])
            builder.changes(orders.storage)  # type: ignore[arg-type]
            a, b = (orders.at([source, clamped(j, count - 1)]) for j in (left, right))
            a, b = clamped(a, count - 1), clamped(b, count - 1)
            is_before = _precedes([key.at([b]) for key in keys], [key.at([a]) for key in keys])
            takes_right = (right < end) & ((left >= middle) | is_before)
            orders.put([1 - source, i], where(takes_right, b, a))
            return [left + (~takes_right).astype(INDEX), right + takes_right.astype(INDEX)]

        builder.count(count, [builder.constant(0, INDEX)] * 2, take)

    builder.count(passes, [], one_pass)
    return orders.row(passes % 2)


def _sort(op: Operation, *arrays: View) -> Sequence[View]:
    if arrays[0].size <= 1 or op.shape[op.params["dimension"]] == 1:
        return arrays
    if any(array.type[0] == "c" for array in arrays[: op.params["num_keys"]]):
        raise Unsupported("there is no rule for sorting complex numbers")
    allow_loop(op.builder, op.shape)
    axis = op.params["dimension"]
    others = [i for i in range(len(op.shape)) if i != axis]
    results = [View.in_memory(op.builder, array.type, op.shape) for array in arrays]

    def sort_line(index: Index) -> None:
        def line(array: View) -> View:
            return array.axes([*others, axis]).row(*index)

        order = _sorted_order([line(array) for array in arrays[: op.params["num_keys"]]])

        def move(i: Value, _: Any) -> None:
            for array, result in zip(arrays, results, strict=True):
                line(result).put([i], line(array).at([clamped(order.at([i]), order.size - 1)]))

        op.builder.count(order.size, [], move)

    for_each(op.builder, tuple(op.shape[i] for i in others), sort_line)
    return results


RULES: dict[str, Rule] = {"sort": _sort}
