"""From the requested times to the route that visits them: outward from the start, side by side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.tracing import loops


class Route(NamedTuple):
    """For each requested time, in the order of the visits."""

    row: Any  # its place in ts
    elapsed: Any  # since the grid's t0
    direction: Any  # +1 or -1
    turns_back: Any  # whether the run returns to the start first, to set out the other way
    first: Any  # the grid index that the leg starts from
    goal: Any  # the last grid index on the way there
    remainder: Any  # the side step from the goal


def step_for(steps: Any, t: Any, ts: Any) -> Any:
    """The step that reaches the farthest time in `steps` steps."""
    span = abs(ts - t).max()
    return jnp.where(span > 0, span, 1) / steps


def plan(elapsed: jax.Array, dt: Any, start_index: Any, start_elapsed: Any) -> Route:
    """The route to the times t0 + `elapsed`, on the grid t0 + index · dt."""
    offset = lax.stop_gradient(elapsed - start_elapsed)
    # The side with the farthest time comes last, so that the run ends there.
    last_direction = jnp.where(offset.max() >= -offset.min(), 1, -1).astype(start_index.dtype)
    on_last_side = offset * last_direction >= 0
    row = _order(on_last_side, abs(offset))
    elapsed, on_last_side = elapsed[row], on_last_side[row]
    direction = jnp.where(on_last_side, last_direction, -last_direction)

    ticks = lax.stop_gradient(elapsed / dt)
    nearest = jnp.round(ticks)
    on_grid = abs(elapsed - nearest * dt) <= 1.5 * jnp.finfo(dt.dtype).eps * abs(elapsed)
    passed = jnp.where(direction > 0, jnp.floor(ticks), jnp.ceil(ticks))
    goal = jnp.where(on_grid, nearest, passed).astype(start_index.dtype)
    goal = start_index + direction * jnp.maximum(direction * (goal - start_index), 0)
    remainder = elapsed - goal.astype(dt.dtype) * dt
    # A time on the grid needs no side step, but keeps the derivative of one.
    remainder -= lax.stop_gradient(jnp.where(on_grid, remainder, 0))

    sets_out = jnp.concatenate([jnp.ones(1, bool), direction[1:] != direction[:-1]])
    first = jnp.where(sets_out, start_index, jnp.roll(goal, 1))
    return Route(row, elapsed, direction, sets_out, first, goal, remainder)


def _order(side: jax.Array, distance: jax.Array) -> jax.Array:
    rows = jnp.arange(len(side), dtype="int32")
    if len(rows) == 1:
        return rows
    rises = (side[1:] > side[:-1]) | ((side[1:] == side[:-1]) & (distance[1:] >= distance[:-1]))
    # Times mostly come in order, and a sort would then be the dearest part of saving them.
    return loops.cond(
        rises.all(), lambda: rows, lambda: lax.sort((side, distance, rows), num_keys=2)[2]
    )
