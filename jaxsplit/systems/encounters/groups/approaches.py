"""Within a group: how long a step may be without passing over an encounter, and mergers."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsplit.systems.encounters.groups.members import (
    Arrival,
    Group,
    GroupTable,
    Log,
    slowed_velocity,
)
from jaxsplit.systems.encounters.rows import get, norm, put, square, updated
from jaxsplit.trees import select

STAR = -1
"""In place of a row."""
_BAND = 1e-7  # of the distance of contact: so small a gap is closed
_STRIDE = 0.7  # of the distance of a pair: the most that it moves in one step
_FAR_AWAY = 1e60


class Outlook(NamedTuple):
    """The longest next step, as a fraction of the long one. It is 0 if the two rows touch."""

    longest: Any
    host: Any
    guest: Any


def close_pairs(group: Group, table: GroupTable, part: Any, room: Any) -> tuple[Any, Any]:
    """`Group.close`, written into `room`, for a step of up to this `part` of the long one."""

    def add(i: Any, j: Any, found: Any) -> Any:
        (count, pairs), one, other = found, get(table, i), get(table, j)
        # A generous bound on the square of the radius plus the way that the pair can go.
        bound = (1.2 + 0.6 * part) * one.radius_squared(other)
        bound += 12 * square(part * group.h * (other.v - one.v))
        is_close = ~(square(one.toward(other)) > bound) & (count < len(pairs))
        return count + is_close, put(pairs, count, jnp.stack([i, j]))

    return group.each_pair(add, (jnp.int32(0), room))


def _longest(h: Any, x: Any, v: Any, gm: Any, tide: Any, softening2: Any, touch: Any) -> Any:
    longest = _STRIDE * jnp.sqrt((square(x) + softening2) / square(h * v))
    if touch is None:
        return longest
    # The gap is above this parabola, so steps close in on a contact from outside.
    r = norm(x)
    gap, closing, fall = r - touch, -h * jnp.sum(x * v) / r, 4 * h * h * (gm / (r * r) + tide * r)
    to_contact = 2 * gap / (closing + jnp.sqrt(closing**2 + 2 * fall * gap))
    to_contact = jnp.where(gap <= _BAND * touch, 0, to_contact)
    return jnp.where(touch > 0, jnp.fmin(longest, to_contact), longest)


def outlook(group: Group, table: GroupTable) -> Outlook:
    """For the pair, or the body and the star, that calls for the shortest step."""
    has_radii = table.radius is not None

    def rate(i: Any) -> Any:
        return slowed_velocity(table, i, lambda k: get(table.v, k))

    def of_pair(i: Any, j: Any, best: Outlook) -> Outlook:
        one, other = get(table, i), get(table, j)
        tide = 0 if group.star_gm is None else group.star_gm / norm(one.x) ** 3
        touch = one.radius + other.radius if has_radii else None
        motion = one.toward(other), rate(j) - rate(i), one.gm + other.gm
        longest = _longest(group.h, *motion, tide, one.softening2 + other.softening2, touch)
        counts = one.is_there & other.is_there & (one.partner != j)
        return select(counts & (longest < best.longest), Outlook(longest, i, j), best)

    def of_star(i: Any, best: Outlook) -> Outlook:
        own = get(table, i)
        touch = own.radius + group.star_radius if has_radii else None
        longest = _longest(group.h, own.x, rate(i), group.star_gm, 0, 0, touch)
        is_sooner = own.is_there & (longest < best.longest)
        return select(is_sooner, Outlook(longest, jnp.int32(STAR), i), best)

    best = group.each_pair(of_pair, Outlook(jnp.ones_like(group.h), jnp.int32(0), jnp.int32(0)))
    return best if group.star_gm is None else group.each_member(of_star, best)


def _energy(group: Group, table: GroupTable, body: GroupTable, skipped: tuple[Any, Any]) -> Any:
    """G times a body's energy among the star and the members, but for two of those."""

    def add(k: Any, well: Any) -> Any:
        other = get(table, k)
        distance = jnp.sqrt(square(body.toward(other)) + body.softening2 + other.softening2)
        return well - jnp.where((k == skipped[0]) | (k == skipped[1]), 0, other.gm / distance)

    well = jnp.zeros_like(body.gm)
    if group.star_gm is not None:
        well = -group.star_gm / norm(body.x + body.lost)
    return body.gm * (square(body.v) / 2 + group.each_member(add, well))


def merged(
    group: Group, found: Outlook, now: Any, table: GroupTable, arrival: Arrival, log: Log
) -> tuple[GroupTable, Arrival, Log]:
    """After the guest has gone into the host. What the star gains is left to the caller."""
    i, j, is_star = jnp.maximum(found.host, 0), found.guest, found.host == STAR
    host, guest = get(table, i), get(table, j)
    x, v = select(is_star, (guest.x, guest.v), (host.toward(guest), guest.v - host.v))
    radius = host.radius
    if group.star_gm is not None:
        radius = jnp.where(is_star, group.star_radius, radius)
    # Next to nothing, but it has the derivatives of the time of contact.
    r, touch, closing = norm(x), radius + guest.radius, -group.h * jnp.sum(x * v)
    is_sharp = (abs(r - touch) * r < 1e-3 * closing) & (r > 0.999 * touch)
    contact = now + jnp.where(is_sharp, (r - touch) * r / closing, 0)

    gained = jnp.where(is_star, 0, guest.gm)
    share = jnp.where(gained > 0, gained / (host.gm + gained), 0)
    size = jnp.where(gained > 0, jnp.cbrt(host.radius**3 + guest.radius**3), host.radius)
    changes = {"lost": host.lost + share * x, "v": host.v + share * v, "gm": host.gm + gained}
    mutual = host.gm * guest.gm / jnp.sqrt(r * r + host.softening2 + guest.softening2)
    before = _energy(group, table, host, (i, j)) + _energy(group, table, guest, (i, j)) - mutual
    lost = before - _energy(group, table, host._replace(**changes), (i, j))

    table = updated(table, i, **changes, radius=size)
    table = updated(table, j, x=_FAR_AWAY * (j + 1), lost=0, v=0, gm=0, is_there=False)
    arrival = updated(arrival, guest.body, x=guest.x + guest.lost, v=guest.v, contact=contact)
    arrival = updated(arrival, guest.body, gm=guest.gm, radius=guest.radius)
    hit = jnp.where(is_star, 0, host.body) + 1
    return table, arrival, updated(log, guest.body, hit=hit, energy=jnp.where(gained > 0, lost, 0))
