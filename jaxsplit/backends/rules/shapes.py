"""Rules for the operations that arrange entries in ways that are known beforehand."""

import itertools
from collections.abc import Sequence

from jaxsplit.backends.rules.elementwise import converted
from jaxsplit.backends.scalar.entries import constant_entry
from jaxsplit.backends.scalar.mapping import tabulated
from jaxsplit.backends.scalar.statements import INDEX, Value
from jaxsplit.backends.scalar.translation import Operation, Rule
from jaxsplit.backends.scalar.views import View, is_small
from jaxsplit.tracing.jaxprs import names

_IDENTITIES = names("""
    copy stop_gradient stage name pvary device_put optimization_barrier sharding_constraint reshard
    jaxsplit_stored jaxsplit_steps
""")


def _identity(op: Operation, *arrays: View) -> View | Sequence[View]:
    return arrays if op.eqn.primitive.multiple_results else arrays[0]


def _reshape(op: Operation, x: View) -> View:
    order = op.params["dimensions"]
    return (x if order is None else x.axes(order)).reshaped(op.shape)


def _along(axis: int, place: int) -> list[int]:
    return [0] * axis + [place]


def _slice(op: Operation, x: View) -> View:
    steps = op.params["strides"] or [1] * len(x.shape)
    strides = [stride * step for stride, step in zip(x.strides, steps, strict=True)]
    part = x.window(op.params["start_indices"], op.shape).strided(op.shape, strides)
    return part.detached() if part.size < x.size else part


def _reverse(op: Operation, x: View) -> View:
    flips = [axis in op.params["dimensions"] for axis in range(len(x.shape))]
    last = [n - 1 if flip else 0 for n, flip in zip(x.shape, flips, strict=True)]
    strides = [-stride if flip else stride for stride, flip in zip(x.strides, flips, strict=True)]
    return x.window(last, x.shape).strided(x.shape, strides)


def _split(op: Operation, x: View) -> list[View]:
    firsts = itertools.accumulate(op.params["sizes"], initial=0)
    return [
        x.window(_along(op.params["axis"], int(first)), result.aval.shape)  # type: ignore[attr-defined]
        for first, result in zip(firsts, op.eqn.outvars, strict=False)
    ]


def _unstack(op: Operation, x: View) -> list[View]:
    axis = op.params["axis"]
    rows = x.axes([axis, *(i for i in range(len(x.shape)) if i != axis)])
    return [rows.row(i) for i in range(x.shape[axis])]


def _joined(op: Operation, axis: int, pieces: Sequence[View]) -> View:
    whole, first = View.blank(op.builder, op.type, op.shape), 0
    for piece in pieces:
        whole.window(_along(axis, first), piece.shape).assign(piece)
        first += piece.shape[axis]
    return whole


def _stack(op: Operation, *rows: View) -> View:
    axis = op.params["axis"]
    shape = (*op.shape[:axis], 1, *op.shape[axis + 1 :])
    return _joined(op, axis, [row.reshaped(shape) for row in rows])


def _tile(op: Operation, x: View) -> View:
    shape = tuple(n for pair in zip(op.params["reps"], x.shape, strict=True) for n in pair)
    return x.broadcast(shape, range(1, len(shape), 2)).reshaped(op.shape)


def _pad(op: Operation, x: View, filler: View) -> View:
    whole = View.blank(op.builder, op.type, op.shape).assign(filler.broadcast(op.shape))
    skipped, firsts, counts, strides = [], [], [], []
    for axis, (low, _, gap) in enumerate(op.params["padding_config"]):
        # Negative padding cuts entries off.
        skipped.append(max(0, -(low // (gap + 1))))
        firsts.append(low + skipped[-1] * (gap + 1))
        room = len(range(firsts[-1], op.shape[axis], gap + 1))
        counts.append(max(0, min(room, x.shape[axis] - skipped[-1])))
        strides.append(whole.strides[axis] * (gap + 1))
    whole.window(firsts, counts).strided(counts, strides).assign(x.window(skipped, counts))
    return whole


def _iota(op: Operation) -> View:
    def number(index: Sequence[Value | int]) -> Value:
        i = index[0]
        return converted(i if isinstance(i, Value) else op.builder.constant(i, INDEX), op.type)

    axis = op.params["dimension"]
    return tabulated(op.builder, op.type, (op.shape[axis],), number).broadcast(op.shape, [axis])


def _empty(op: Operation) -> View:
    if not is_small(op.shape):
        return View.in_memory(op.builder, op.type, op.shape)
    zero = constant_entry(op.builder, 0, op.type)
    return View.of(op.builder, op.type, (), [zero]).broadcast(op.shape)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_IDENTITIES, _identity),
    "broadcast_in_dim": lambda op, x: x.broadcast(op.shape, op.params["broadcast_dimensions"]),
    "reshape": _reshape,
    "squeeze": lambda op, x: x.reshaped(op.shape),
    "transpose": lambda op, x: x.axes(op.params["permutation"]),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda op, *pieces: _joined(op, op.params["dimension"], pieces),
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
}
