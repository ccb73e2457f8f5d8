"""Find the groups, move them, check that none has met a stranger, and give the derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.backends.lowering import in_one_piece
from jaxsplit.systems.encounters.changeover import Paths
from jaxsplit.systems.encounters.groups.group_motion import Task, move_groups
from jaxsplit.systems.encounters.groups.grouping import Groups, Roles, boxes, find_groups
from jaxsplit.systems.encounters.groups.members import Arrival, Departure, Log, Rules
from jaxsplit.systems.encounters.rows import each, norm
from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.tracing.routine import Lanes, Operands, Routine, slots_of
from jaxsplit.trees import PyTree, total, zeros_like

_WIDER = 1.5  # the factor on the skin of a body that has left it

# Each is traced once, however many programs call it.
_find_groups, _move_groups = jax.jit(find_groups), jax.jit(move_groups)


def groups_along(x: Any, paths: Paths, roles: Roles) -> Groups:
    """Those of bodies that keep to these paths."""
    return in_one_piece(_find_groups, None, x, paths, boxes(x, paths, roles.is_there), roles)


def near_drift(
    start: Departure, paths: Paths, roles: Roles, rules: Rules, free_chord: Any, flyby_time: Any
) -> tuple[Arrival, Log, Any]:
    """The members of groups after a step, and the crowding. Other bodies go by `free_chord`.

    The groups are right if each body kept to the path that they were found from. If one did not,
    as when it is thrown out of a triple, the step is taken again with its true path.
    """
    still, paths, free_chord = lax.stop_gradient((start, paths, free_chord))
    rules, flyby_time = lax.stop_gradient((rules, flyby_time))

    def attempt(carry: Any) -> Any:
        paths = carry[1]
        task = Task(groups_along(still.x, paths, roles), paths, roles.is_active, rules)
        arrival, log = in_one_piece(_move_groups, None, still, task, np.int32(1))
        is_member = log.place > 0
        miss = jnp.where(is_member[:, None], arrival.x - still.x, free_chord) - paths.chord
        miss = jnp.where((log.hit > 0)[:, None], 0, miss)
        stray = jnp.where(is_member, log.stray, norm(miss))
        has_left = roles.is_there & (stray > paths.skin)
        miss = jnp.where(has_left[:, None], miss, 0)
        per_way = flyby_time / jnp.where(still.h == 0, 1, still.h)
        better = paths._replace(
            chord=paths.chord + miss,
            stride=paths.stride + miss * per_way[:, None],
            skin=jnp.where(has_left, jnp.maximum(_WIDER * paths.skin, stray / 4), paths.skin),
        )
        return has_left.any() & jnp.isfinite(arrival.x).all(), better, (task, arrival, log)

    blank = zeros_like(jax.eval_shape(attempt, (True, paths))[2])
    task, arrival, log = loops.while_loop(lambda c: c[0], attempt, (np.True_, paths, blank))[2]
    return _with_derivatives(start, task, log.place, arrival), log, task.groups.crowding


def _tangent(start: Moving, task: Task, least: Any, dots: list[Any]) -> Arrival:
    def tangent(tree: Departure, task: Task, least: Any, dots: list[Any]) -> Arrival:
        moving = Moving(tree, start.places)
        return moving.jvp(lambda moved: _move_groups(moved, task, least)[0], dots)[1]

    return in_one_piece(tangent, None, start.tree, task, least, dots)


def _push(start: Moving, task: Task, place: Any, dots: list[Any]) -> Arrival:
    return _tangent(start, task, np.int32(1), dots)


def _pull(start: Moving, task: Task, place: Any, cotangent: Arrival) -> list[Any]:
    """The transpose of `_push`, with no tape. As groups do not touch each other, one tangent gives
    a column of the Jacobian of each: that for one number of its k-th member."""
    count, root = len(place), task.groups.root
    widths = [value.size // count for value in start.values]

    def split(table: jax.Array) -> list[Any]:
        parts = jnp.split(table, np.cumsum(widths)[:-1], axis=1)
        return [part.reshape(like.shape) for part, like in zip(parts, start.values, strict=True)]

    def one_column(number: Any, pulled: jax.Array) -> jax.Array:
        member, column = number // sum(widths) + 1, number % sum(widths)
        is_seed = (place == member)[:, None] & (jnp.arange(sum(widths)) == column)
        tangent = _tangent(start, task, member, split(is_seed.astype(pulled.dtype)))
        products = jax.tree.map(lambda a, b: (a * b).reshape(count, -1).sum(1), tangent, cotangent)
        sums = jnp.zeros(count, pulled.dtype).at[root].add(total(jax.tree.leaves(products)))
        return jnp.where(is_seed, sums[root][:, None], pulled)

    blank = jnp.zeros((count, sum(widths)), start.values[0].dtype)
    return split(each(0, place.max() * sum(widths), one_column, blank))


@jax.custom_jvp
def _with_derivatives(start: Departure, task: Task, place: Any, arrival: Arrival) -> Arrival:
    return arrival


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Arrival, Arrival]:
    (start, dots), shared = Moving.of(primals[0], tangents[0]), primals[:3]
    arrival = _with_derivatives(*primals)
    if not dots:
        return arrival, zeros_like(arrival)
    places, slots = start.places, slots_of((shared, dots, arrival))

    def routine(rule: Callable[..., PyTree], linear: Any, results: Any, transposed: Any) -> Routine:
        def one(given: Operands) -> PyTree:
            return rule(Moving(given.shared[0], places), *given.shared[1:], given.linear)

        def run(lanes: Lanes, given: Operands) -> PyTree:
            axes = jax.tree.map(lambda has_lanes: -1 if has_lanes else None, lanes.present)
            return jax.vmap(one, (axes,), -1)(given) if lanes.shape else one(given)

        operands = Operands(slots[0], None, linear)
        return Routine(run, operands, results, None, transposed=transposed, name="groups")

    pull = routine(_pull, slots[2], slots[1], lambda: push)
    push: Routine = routine(_push, slots[1], slots[2], lambda: pull)
    return arrival, push(Operands(shared, None, dots))
