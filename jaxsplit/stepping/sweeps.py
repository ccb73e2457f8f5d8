"""The backward sweeps, which carry a cotangent from the end of a leg to its start."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.methods.method import Method
from jaxsplit.stepping.leg import Build, Leg
from jaxsplit.stepping.stepper import Stage
from jaxsplit.systems.system import Phase, Span, System
from jaxsplit.tracing import loops
from jaxsplit.trees import PyTree, added, select

CHECKPOINTS = 64
_MOST_REPLAYS = 20  # with 64 checkpoints, more than enough for 2**52 steps

Cotangent = tuple[PyTree, Phase]
"""That of the parameters, and that of the phase."""


class Trip(NamedTuple):
    """What is kept of a leg for its backward sweep."""

    on_cpu: bool
    build: Build
    parameters: PyTree
    start: Phase
    end: Phase
    taken: Any


def _through(function: Callable[..., Phase], trip: Trip, phase: Phase, ct: Cotangent) -> Cotangent:
    """Carry a cotangent back through `function(leg, phase)`."""
    _, pull = jax.vjp(lambda p, y: function(trip.build(p), y), trip.parameters, phase)
    by_parameters, by_phase = pull(ct[1])
    return added(ct[0], by_parameters), by_phase


def _through_step(trip: Trip, i: Any, phase: Phase, ct: Cotangent) -> Cotangent:
    return select(i < trip.taken, _through(lambda leg, y: leg.step(i, y), trip, phase, ct), ct)


def _all_in_lane(trip: Trip, checks: PyTree) -> jax.Array:
    each = [a.all(tuple(range(a.ndim - trip.taken.ndim))) for a in jax.tree.leaves(checks)]
    return functools.reduce(jnp.logical_and, each)


def unless_unused(trip: Trip, incoming: Phase, ct: Cotangent) -> Cotangent:
    """Zero in place of 0 · ∞, for a leg that ran into overflow but that no loss depends on."""
    unused = _all_in_lane(trip, jax.tree.map(lambda a: a == 0, incoming))
    return jax.tree.map(lambda a: jnp.where(unused & jnp.isnan(a), 0, a), ct)


def single_step(trip: Trip, ct: Cotangent) -> Cotangent:
    """For a leg of at most one step: plain backpropagation."""
    return _through_step(trip, jnp.zeros((), trip.taken.dtype), trip.start, ct)


def _undo_step(trip: Trip, i: Any, phase: Phase, ct: Cotangent) -> tuple[Phase, Cotangent]:
    """Run R(−δ) one flow at a time, so that each force call serves both phase and cotangent."""
    leg = trip.build(trip.parameters)
    stepper, tick = leg.stepper, leg.tick(i)

    def undo_drift(phase: Phase, ct: Cotangent, stage: Stage) -> tuple[Phase, Cotangent]:
        def drift(leg: Leg, phase: Phase) -> Phase:
            return leg.stepper.drifted(leg.tick(i), stage, phase)

        back = stage._replace(start=stage.end, drift=-stage.drift)
        phase = stepper.drifted(tick, back, phase)
        return phase, _through(drift, trip, phase, ct)

    def undo_kick(phase: Phase, ct: Cotangent, stage: Stage) -> tuple[Phase, Cotangent]:
        def field_of(parameters: PyTree, phase: Phase) -> PyTree:
            leg = trip.build(parameters)
            return leg.stepper.field_at(leg.tick(i), stage, phase)

        def kick(parameters: PyTree, phase: Phase, field: PyTree) -> Phase:
            leg = trip.build(parameters)
            return leg.stepper.kicked(leg.tick(i), stage, phase, field)

        field, pull_field = jax.vjp(field_of, trip.parameters, phase)
        total, before, after = stage.kick
        back = stage._replace(kick=Span(-total, -after, -before))
        phase = stepper.kicked(tick, back, phase, field)
        by_parameters, by_phase, by_field = jax.vjp(kick, trip.parameters, phase, field)[1](ct[1])
        return phase, added((added(ct[0], by_parameters), by_phase), pull_field(by_field))

    # Each turn undoes a drift and then the kick before it; in that order XLA updates in place.
    def undo_pair(carry: tuple[Phase, Cotangent], pair: tuple[Stage, Stage]) -> tuple[Any, None]:
        return undo_kick(*undo_drift(*carry, pair[1]), pair[0]), None

    table, closing = stepper.stages
    following = jax.tree.map(lambda column, last: np.append(column[1:], last), table, closing)
    phase, ct = loops.scan(undo_pair, (phase, ct), (table, following), reverse=True)[0]
    return undo_drift(phase, ct, jax.tree.map(lambda column: column[0], table))


def _retrace(trip: Trip, ct: Cotangent, digits: float) -> tuple[Cotangent, Any]:
    """Sweep by stepping backwards. Also: did that reach the start, to this share of its digits?"""

    def sizes(phase: Phase) -> PyTree:
        return jax.tree.map(abs, phase.replace(lost=None))

    def turn(carry: Any) -> Any:
        i, (phase, ct), size = carry
        phase, ct = select(i - 1 < trip.taken, _undo_step(trip, i - 1, phase, ct), (phase, ct))
        return i - 1, (phase, ct), jax.tree.map(jnp.maximum, size, sizes(phase))

    carry = (trip.taken.max(initial=0), (trip.end, ct), sizes(trip.end))
    block = trip.build(trip.parameters).block(trip.on_cpu)
    _, (phase, ct), size = loops.repeat(lambda carry: carry[0], turn, carry, block)

    # Each number is judged on its own scale, since a small one may be the one that matters.
    def agrees(miss: jax.Array, size: jax.Array) -> jax.Array:
        return (miss <= jnp.finfo(size.dtype).eps ** digits * size) & jnp.isfinite(size)

    misses = sizes(jax.tree.map(jnp.subtract, phase, trip.start))
    return ct, _all_in_lane(trip, jax.tree.map(agrees, misses, size)) | (trip.taken == 0)


def reversible(trip: Trip, ct: Cotangent) -> Cotangent:
    """Step backwards, in constant memory. NaN if that plainly fails to retrace the path."""
    ct, retraced = _retrace(trip, ct, digits=1 / 4)
    # A factor, not a constant, so that the sweep stays linear.
    return jax.tree.map(lambda a: a * jnp.where(retraced, 1, jnp.nan).astype(a.dtype), ct)


def reversible_if_exact(trip: Trip, ct: Cotangent) -> Cotangent:
    """Step backwards; where that does not arrive at the start, replay from checkpoints instead."""
    result, retraced = _retrace(trip, ct, digits=2 / 3)
    again = trip._replace(taken=jnp.where(retraced, 0, trip.taken))
    return loops.cond(
        retraced.all(), lambda: result, lambda: select(retraced, result, checkpointed(again, ct))
    )


def _stride(steps: Any, free: Any) -> Any:
    """How far to go before the next checkpoint, by Griewank's (1992) binomial rule.

    With s checkpoints and r replays of each step, C(s + r, s) steps can be swept.
    """
    limit = np.iinfo(steps.dtype).max
    reach = [
        [0] + [min(math.comb(s + r, s), limit) for r in range(_MOST_REPLAYS + 1)]
        for s in range(CHECKPOINTS + 1)
    ]
    table = jnp.asarray(np.array(reach, steps.dtype))
    column = jnp.sum(table[free] < steps)
    return jnp.maximum(jnp.maximum(table[free, column - 2], steps - table[free - 1, column]), 1)


def checkpointed(trip: Trip, ct: Cotangent) -> Cotangent:
    """Replay the steps forwards from a stack of checkpoints of fixed size."""
    leg = trip.build(trip.parameters)

    def push(stack: Any, end: Any) -> Any:
        top, indices, phases = stack
        goal = indices[top] + _stride(end - indices[top], CHECKPOINTS - top)
        _, phase = loops.repeat(
            lambda c: goal - c[0],
            lambda c: (c[0] + 1, select(c[0] < trip.taken, leg.step(*c), c[1])),
            _row((indices, phases), top),
            leg.block(trip.on_cpu),
        )
        store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=top + 1, axis=0)
        return top + 1, *jax.tree.map(store, (indices, phases), (goal, phase))

    def sweep_one(carry: Any) -> Any:
        end, stack, ct = carry
        top, *stored = loops.while_loop(
            lambda s: s[1][s[0]] < end - 1, lambda s: push(s, end), stack
        )
        i, phase = _row(stored, top)
        return i, (top - 1, *stored), _through_step(trip, i, phase, ct)

    last = trip.taken.max(initial=0)
    first = (jnp.zeros_like(last), trip.start)
    stored = jax.tree.map(lambda a: jnp.broadcast_to(a, (CHECKPOINTS + 1, *a.shape)), first)
    carry = (last, (jnp.zeros_like(last), *stored), ct)
    return loops.while_loop(lambda carry: carry[0] > 0, sweep_one, carry)[2]


def _row(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, keepdims=False), tree)


Sweep = Callable[[Trip, Cotangent], Cotangent]


def sweep_for(adjoint: str, system: System, method: Method) -> Sweep:
    """The sweep that `adjoint=` stands for."""
    can_step_back = system.is_reversible and not method.is_complex
    if adjoint == "reversible":
        if not can_step_back:
            cause = f"the complex method '{method.name}'" if method.is_complex else system.name
            raise ValueError(
                f"adjoint='reversible' steps backwards, which does not retrace the path of {cause}"
                ": use adjoint='auto' or 'checkpoint'"
            )
        return reversible
    if adjoint == "auto":
        return reversible_if_exact if can_step_back and system.is_undamped else checkpointed
    if adjoint == "checkpoint":
        return checkpointed
    raise ValueError(f"adjoint is {adjoint!r}: give 'auto', 'reversible' or 'checkpoint'")
