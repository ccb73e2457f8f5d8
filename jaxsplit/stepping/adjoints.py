"""The derivatives of a segment: its tangent, and the adjoints that carry a cotangent back."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.methods.method import Method
from jaxsplit.stepping.backward_step import Cotangent, backpropagated, taken, undone
from jaxsplit.stepping.segments import Segment, block_length
from jaxsplit.systems.system import Phase, Reversibility, System
from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import Linearization, with_derivatives
from jaxsplit.trees import PyTree, minus, select

CHECKPOINTS = 64
_MOST_REPLAYS = 20  # with 64 checkpoints, more than enough for 2**52 steps
_TAPE_NUMBERS = {True: 2**19, False: 2**26}  # on a CPU, and on an accelerator
_LONGEST_TAPE = 4096


class Adjoint(NamedTuple):
    """How reverse mode recovers the path."""

    sweep: Callable[["Adjoint", Linearization, Cotangent], Cotangent]
    undoes_steps: bool = False  # whether a step on the tape may be run backwards
    segments: int = 1  # how many a run has; each fills a tape of its own


def differentiable(segment: Segment, start: Phase, end: Phase, adjoint: Adjoint) -> Phase:
    """`end`, which the segment's steps have reached from `start`, with their derivatives."""
    pull = functools.partial(_pull, adjoint)
    return with_derivatives(segment, start, end, _push, pull, lambda segment: segment.count)


def _state_size(point: Linearization) -> int:
    return sum(map(jnp.size, jax.tree.leaves(point.start))) // math.prod(point.lanes.shape)


def _block(point: Linearization) -> int:
    return block_length(point.parameters.tree.stepper, _state_size(point), point.lanes.on_cpu)


def _first_cursor(point: Linearization) -> PyTree:
    return point.parameters.tree.begin(point.start, point.parameters.places, point.lanes.shape)


def _nan_unless(is_right: Any, tree: PyTree) -> PyTree:
    # A factor, not a constant, so that the derivative stays linear.
    return jax.tree.map(lambda a: a * jnp.where(is_right, 1, jnp.nan).astype(a.dtype), tree)


def _push(point: Linearization, tangent: tuple[PyTree, Phase]) -> Phase:
    """Replay the segment with a tangent."""
    moving, (d_parameters, d_start) = point.parameters, tangent

    def turn(carry: Any) -> Any:
        cursor, phase, d_phase = carry

        cursor, _, entry = moving.tree.turn(cursor, phase, moving.places)
        step = functools.partial(taken, moving, entry.place)
        stepped = jax.jvp(step, (moving.values, phase), loops.varying((d_parameters, d_phase)))
        return cursor, *select(entry.is_step, stepped, (phase, d_phase))

    segment, carry = moving.tree, (_first_cursor(point), point.start, d_start)
    cursor, _, d_end = loops.repeat(
        lambda carry: segment.is_unfinished(carry[0]).any(), turn, carry, _block(point)
    )
    return _nan_unless(jnp.logical_not(segment.has_failed(cursor)), d_end)


def _all_in_lane(point: Linearization, checks: PyTree) -> jax.Array:
    axes = len(point.lanes.shape)
    each = [a.all(tuple(range(a.ndim - axes))) for a in jax.tree.leaves(checks)]
    return functools.reduce(jnp.logical_and, each)


def _pull(adjoint: Adjoint, point: Linearization, incoming: Phase) -> Cotangent:
    nothing_yet = [jnp.zeros_like(value) for value in point.parameters.values]
    ct = adjoint.sweep(adjoint, point, (nothing_yet, incoming))
    # Zero in place of 0 · ∞, for a segment that ran into overflow but that no loss depends on.
    unused = _all_in_lane(point, jax.tree.map(lambda a: a == 0, incoming))
    return jax.tree.map(lambda a: jnp.where(unused & jnp.isnan(a), 0, a), ct)


def single_step(adjoint: Adjoint, point: Linearization, ct: Cotangent) -> Cotangent:
    """For one step on a grid: plain backpropagation."""
    place = _first_cursor(point)
    stepped = backpropagated(point.parameters, place, point.start, ct)
    return select(point.parameters.tree.is_unfinished(place), stepped, ct)


def _retrace(point: Linearization, ct: Cotangent, digits: float) -> tuple[Cotangent, Any]:
    """Sweep by stepping backwards. Also: did that reach the start, to this share of its digits?"""
    count = point.parameters.tree.count

    def sizes(phase: Phase) -> PyTree:
        return jax.tree.map(abs, phase.replace(lost=None))

    def turn(carry: Any) -> Any:
        i, (phase, ct), size = carry
        stepped = undone(point.parameters, i - 1, phase, ct)
        phase, ct = select((i > 0) & (i <= count), stepped, (phase, ct))
        return i - 1, (phase, ct), jax.tree.map(jnp.maximum, size, sizes(phase))

    carry = (count.max(initial=0), (point.end, ct), sizes(point.end))
    _, (phase, ct), size = loops.repeat(lambda carry: carry[0] > 0, turn, carry, _block(point))

    # Each number is judged on its own scale, since a small one may be the one that matters.
    def agrees(miss: jax.Array, size: jax.Array) -> jax.Array:
        return (miss <= jnp.finfo(size.dtype).eps ** digits * size) & jnp.isfinite(size)

    checks = jax.tree.map(agrees, sizes(minus(phase, point.start)), size)
    return ct, _all_in_lane(point, checks) | (count == 0)


def reversible(adjoint: Adjoint, point: Linearization, ct: Cotangent) -> Cotangent:
    """Step backwards, in constant memory. NaN if that plainly fails to retrace the path."""
    ct, retraced = _retrace(point, ct, digits=1 / 4)
    return _nan_unless(retraced, ct)


def reversible_if_exact(adjoint: Adjoint, point: Linearization, ct: Cotangent) -> Cotangent:
    """Step backwards; where that does not arrive at the start, replay from checkpoints instead."""
    result, retraced = _retrace(point, ct, digits=2 / 3)
    return loops.cond(
        retraced.all(),
        lambda: result,
        lambda: select(retraced, result, checkpointed(adjoint, point, ct)),
    )


def _stride(blocks: Any, free: Any) -> Any:
    """How far to go before the next checkpoint, by Griewank's (1992) binomial rule.

    With s checkpoints and r replays of each block, C(s + r, s) blocks can be swept.
    """
    limit = np.iinfo(blocks.dtype).max
    reach = [
        [0] + [min(math.comb(s + r, s), limit) for r in range(_MOST_REPLAYS + 1)]
        for s in range(CHECKPOINTS + 1)
    ]
    table = jnp.asarray(np.array(reach, blocks.dtype))
    column = jnp.sum(table[free] < blocks)
    return jnp.maximum(jnp.maximum(table[free, column - 2], blocks - table[free - 1, column]), 1)


class _Replay(NamedTuple):
    """The start of a block of turns."""

    block: Any
    cursor: PyTree
    phase: Phase


class _Sweep(NamedTuple):
    here: _Replay
    end: Any  # the blocks from this one on have been swept; 0 until their number is known
    goal: Any  # the block that gets the next checkpoint
    top: Any
    checkpoints: _Replay
    tape: PyTree
    failed: Any
    ct: Cotangent


def checkpointed(adjoint: Adjoint, point: Linearization, ct: Cotangent) -> Cotangent:
    """Replay blocks of turns onto a tape, and sweep each tape backwards, the last block first.

    Replays start from a stack of checkpoints. If the blocks are not counted yet, the first does so.
    """
    moving, segment, on_cpu = point.parameters, point.parameters.tree, point.lanes.on_cpu
    numbers = _state_size(point) * math.prod(point.lanes.shape) * adjoint.segments
    unit = _block(point)
    length = max(min(_TAPE_NUMBERS[on_cpu] // max(numbers, 1), _LONGEST_TAPE) // unit, 1) * unit

    def record(carry: Any) -> Any:
        used, cursor, before, tape = carry
        cursor, after, entry = segment.turn(cursor, before, moving.places)
        written = _with_row(tape, (entry, after if adjoint.undoes_steps else before), used)
        return used + 1, cursor, after, written

    def sweep_back(carry: Any, tape: PyTree) -> Any:
        used, ct = carry
        entry, phase = _row(tape, used - 1)
        if adjoint.undoes_steps:
            stepped = undone(moving, entry.place, phase, ct)[1]
        else:
            stepped = backpropagated(moving, entry.place, phase, ct)
        return used - 1, select(entry.is_step, stepped, ct)

    def one_block(old: _Sweep) -> _Sweep:
        used, cursor, phase, tape = loops.repeat(
            lambda carry: (carry[0] < length) & segment.is_unfinished(carry[1]).any(),
            record,
            (zero, *old.here[1:], old.tape),
            unit,
        )
        here = _Replay(old.here.block + 1, cursor, phase)
        is_last = (here.block == old.end) | ~segment.is_unfinished(cursor).any()
        carry = jnp.where(is_last, used, 0), old.ct
        ct = loops.repeat(lambda c: c[0] > 0, lambda c: sweep_back(c, tape), carry, unit)[1]
        end = jnp.where(is_last, old.here.block, old.end)
        is_spent = is_last & (old.checkpoints.block[old.top] == old.here.block)
        pushes = ~is_last & (here.block == old.goal) & (here.block < end - 1)
        top = old.top + pushes - is_spent
        # The slot above the top is free, so writing there does no harm if nothing is pushed.
        checkpoints = _with_row(old.checkpoints, here, old.top + 1)
        here = select(is_last, _row(checkpoints, top), here)
        stride = _stride(end - here.block, CHECKPOINTS - top)
        goal = jnp.where(is_last | pushes, here.block + stride, old.goal)
        failed = old.failed | segment.has_failed(cursor)
        return _Sweep(here, end, goal, top, checkpoints, tape, failed, ct)

    zero = jnp.zeros((), "int32")
    first = _Replay(zero, _first_cursor(point), point.start)
    tape = _stack_of(length, (segment.blank_entry(first.cursor), point.start))
    sound = jnp.zeros(point.lanes.shape, bool)
    end = jnp.asarray(-(-segment.known_turns() // length), "int32")
    start = _Sweep(
        first,
        end,
        _stride(end, CHECKPOINTS),
        zero,
        _stack_of(CHECKPOINTS + 2, first),
        tape,
        sound,
        ct,
    )
    last = loops.while_loop(lambda sweep: sweep.top >= 0, one_block, start)
    return _nan_unless(~last.failed, last.ct)


def _stack_of(length: int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (length,)), tree)


def _row(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), tree)


def _with_row(tree: PyTree, row: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), tree, row)


def adjoint_for(name: str, system: System, method: Method, adaptive: bool) -> Adjoint:
    """The way that `adjoint=` stands for."""
    if name not in ("auto", "reversible", "checkpoint"):
        raise ValueError(f"adjoint is {name!r}: give 'auto', 'reversible' or 'checkpoint'")
    if name == "reversible":
        if method.is_complex or adaptive or system.reversibility is Reversibility.NONE:
            cause = f"the complex method '{method.name}'" if method.is_complex else system.name
            raise ValueError(
                "adjoint='reversible' steps backwards, which does not retrace the path of "
                f"{'a run with a tolerance' if adaptive else cause}: use adjoint='auto' or "
                "'checkpoint'"
            )
        return Adjoint(reversible)
    is_stable = system.reversibility is Reversibility.STABLE and not method.is_complex
    if name == "auto" and is_stable:
        return Adjoint(checkpointed, True) if adaptive else Adjoint(reversible_if_exact)
    return Adjoint(checkpointed)
