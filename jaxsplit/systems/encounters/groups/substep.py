"""One step of a group under its near forces, by Richardson's extrapolation of the leapfrog."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.systems.encounters.changeover import far_share
from jaxsplit.systems.encounters.groups.members import Group, GroupTable, slowed_velocity
from jaxsplit.systems.encounters.rows import each, get, put, square, updated
from jaxsplit.tracing import loops

_SEQUENCES = 5  # of 1, 2, ... leapfrog steps, which gives order 10
_TOLERANCE = 3e-10  # on the error of order 8, over the change in a velocity


def _weights(first: int) -> np.ndarray:
    used = range(first, _SEQUENCES + 1)
    weights = [math.prod(n * n / (n * n - m * m) for m in used if m != n) for n in used]
    return np.array([0.0] * (first - 1) + weights)


class Sums(NamedTuple):
    """For each member, its changes in one sequence, and weighted sums of those."""

    dx: Any
    dv: Any
    best_dx: Any
    best_dv: Any
    error: Any  # of dv


def _kicked(group: Group, table: GroupTable, dx: Any, dv: Any, length: Any) -> Any:
    def by_pair(i: Any, j: Any, dv: Any) -> Any:
        one, other = get(table, i), get(table, j)
        toward = (other.x - one.x) + (get(dx, j) - get(dx, i))
        r2, radius2 = square(toward), one.radius_squared(other)

        def strength() -> Any:
            soft2 = r2 + (one.softening2 + other.softening2)
            near = 1 - far_share(jnp.sqrt(r2 / radius2))
            pace = jnp.where(one.partner == j, one.pace, 1)
            return pace * length * near / (soft2 * jnp.sqrt(soft2))

        kick = loops.cond(r2 < radius2, strength, lambda: jnp.zeros_like(r2)) * toward
        dv = put(dv, i, get(dv, i) + other.gm * kick)
        return put(dv, j, get(dv, j) - one.gm * kick)

    def by_star(i: Any, dv: Any) -> Any:
        x = get(table.x, i) + get(dx, i)
        r2 = square(x)
        return put(dv, i, get(dv, i) - length * group.star_gm / (r2 * jnp.sqrt(r2)) * x)

    dv = group.each_pair(by_pair, dv)
    return dv if group.star_gm is None else group.each_member(by_star, dv)


def attempt(
    group: Group, table: GroupTable, sums: Sums, length: Any, slack: Any
) -> tuple[Sums, Any]:
    """The changes over a step, and the square of its error over what is allowed.

    An error in a velocity of up to `slack` is always allowed.
    """
    best, error = jnp.asarray(_weights(1)), jnp.asarray(_weights(1) - _weights(2))

    def drifted(dx: Any, dv: Any, length: Any) -> Any:
        def move(i: Any, dx: Any) -> Any:
            rate = slowed_velocity(table, i, lambda k: get(table.v, k) + get(dv, k))
            return put(dx, i, get(dx, i) + length * rate)

        return group.each_member(move, dx)

    def sequence(n: Any, sums: Sums) -> Sums:
        part = length / (n + 1)

        def stage(k: Any, changes: Any) -> Any:
            dx = drifted(changes[0], changes[1], jnp.where(k == 0, part / 2, part))
            return dx, _kicked(group, table, dx, changes[1], part)

        def gather(i: Any, sums: Sums) -> Sums:
            own, weight, lost = get(sums, i), get(best, n), get(table.lost, i)
            return updated(
                sums,
                i,
                dx=lost,
                dv=0,
                best_dx=own.best_dx + weight * (own.dx - lost),
                best_dv=own.best_dv + weight * own.dv,
                error=own.error + get(error, n) * own.dv,
            )

        dx, dv = each(0, n + 1, stage, sums[:2])
        return group.each_member(gather, sums._replace(dx=drifted(dx, dv, part / 2), dv=dv))

    def clear(i: Any, sums: Sums) -> Sums:
        return updated(sums, i, dx=get(table.lost, i), dv=0, best_dx=0, best_dv=0, error=0)

    def worst(i: Any, excess: Any) -> Any:
        own = get(lax.stop_gradient(sums), i)
        error2, allowed2 = (
            square(own.error),
            (_TOLERANCE * group.fineness) ** 2 * square(own.best_dv) + slack**2,
        )
        return jnp.maximum(excess, jnp.where(error2 == 0, 0, error2 / allowed2))

    sums = each(0, _SEQUENCES, sequence, group.each_member(clear, sums))
    return sums, group.each_member(worst, jnp.zeros_like(slack))


def next_factor(excess: Any) -> Any:
    """On the length of a step that had this squared error."""
    for _ in range(4):
        excess = jnp.sqrt(excess)
    return jnp.where(excess < jnp.inf, jnp.clip(0.8 / excess, 0.2, 3), 0.2)
