"""The books that are kept of mergers and escapes, at the end of a long step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from jaxsplit.systems.encounters.bodies import (
    ESCAPED,
    Census,
    Frame,
    is_star,
    mean,
    out_of_frame,
    recoil,
)
from jaxsplit.systems.encounters.groups.members import Arrival, Log
from jaxsplit.systems.encounters.rows import norm, square
from jaxsplit.tracing import loops

if TYPE_CHECKING:
    from jaxsplit.systems.encounters.long_step import Setting


def _wells(setting: Setting, x: Any, masses: Any, chosen: Any, sources: Any) -> Any:
    """At each of a few chosen bodies, the potential of the others that are `sources(i)`."""
    x, gm, squares = lax.stop_gradient((x, setting.G * masses, setting.softening2 + 0 * masses))
    labels = jnp.arange(len(x))

    def one(carry: Any) -> Any:
        left, wells = carry
        i = left.argmax()
        distances = jnp.sqrt(square(x - x[i]) + squares + squares[i])
        shares = jnp.where((labels != i) & (gm > 0), sources(i) * gm / distances, 0)
        return left & (labels != i), jnp.where(labels == i, -shares.sum(), wells)

    return loops.while_loop(lambda carry: carry[0].any(), one, (chosen, jnp.zeros_like(gm)))[1]


def after_contacts(
    setting: Setting, t: Any, h: Any, x: Any, v: Any, old: Census, arrival: Arrival, log: Log
) -> tuple[Any, Any, Census]:
    """With the mergers that the groups have made, and with what has fallen into the star."""
    is_member, is_gone = log.place > 0, log.hit > 0
    masses = old.masses + jnp.where(is_member, arrival.gm - setting.G * old.masses, 0) / setting.G
    radii, energy = jnp.where(is_member, arrival.radius, old.radii), log.energy / setting.G
    left = jnp.where(is_gone, 0, masses)
    if setting.has_star:
        fallen, star = jnp.where(log.hit == 1, masses, 0), is_star(masses, True)
        speed2 = square(v - recoil(jnp.where(log.hit > 1, 0, masses), v))
        depth = setting.G * masses[0] / jnp.where(fallen > 0, norm(x), 1)
        energy += fallen * (masses[0] / (masses[0] + fallen) * speed2 / 2 - depth)
        left = jnp.where(star, left + fallen.sum(), left)
        x = jnp.where(star[:, None], 0, x - (fallen[:, None] * x).sum(0) / left[0])
        gained = jnp.where(fallen > 0, radii**3, 0).sum()
        grown = jnp.cbrt(jnp.where(gained > 0, radii[0] ** 3 + gained, 1))
        radii = jnp.where(star & (gained > 0), grown, radii)
        # Within an embryo, a planetesimal's mass begins to feel the other planetesimals.
        has_joined = is_gone & ~setting.is_active & (masses > 0)
        energy -= masses * _wells(setting, x, left, has_joined, lambda _: ~setting.is_active)
    census = Census(
        left,
        radii,
        jnp.where(is_gone, log.hit - 1, old.partner).astype(x.dtype),
        jnp.where(is_gone, t + h * arrival.contact, old.t),
        jnp.where(is_gone, lax.stop_gradient(energy), old.energy),
    )
    return x, jnp.where(is_gone[:, None], 0, v), census


def after_escapes(
    setting: Setting, t: Any, h: Any, x: Any, v: Any, frame: Frame, old: Census
) -> tuple[Any, Any, Frame, Census]:
    """Without the bodies that are beyond `max_distance` at the time t, after a step h."""
    masses, star = old.masses, is_star(old.masses, setting.has_star)
    place, velocity = out_of_frame(masses, setting.has_star, x, v, frame)
    goes = old.is_there & ~star & (square(lax.stop_gradient(place)) > setting.max_distance**2)

    # When it crossed, from the straight line that it is on.
    excess = jnp.where(goes, square(place) - setting.max_distance**2, 0)
    outward = jnp.sum(place * velocity, -1) * jnp.where(h < 0, -1, 1)
    rest = outward**2 - square(velocity) * excess
    has_crossed = goes & (outward > 0) & (rest > 0)
    ago = excess / jnp.where(has_crossed, outward + jnp.sqrt(jnp.where(has_crossed, rest, 1)), 1)
    when = t - jnp.where(has_crossed & (ago < abs(h)), jnp.sign(h) * ago, h)

    def sources(i: Any) -> Any:
        return (setting.is_active | jnp.asarray(setting.is_active)[i]) * jnp.where(goes, 0.5, 1)

    wells = _wells(setting, x, masses, goes & (masses > 0), sources)
    energy = lax.stop_gradient(masses * (square(velocity) / 2 + wells))
    gone, left = jnp.where(goes, masses, 0), jnp.where(goes, 0, masses)
    total = jnp.where(left.sum() > 0, left.sum(), 1)
    shift = Frame(*(-(gone[:, None] * u).sum(0) / total for u in (x - mean(masses, x), v)))
    frame = Frame(frame.x + shift.x, frame.v + shift.v)
    moves = (old.is_there & ~goes & ~star)[:, None]
    census = old._replace(
        masses=left,
        partner=jnp.where(goes, ESCAPED, old.partner),
        t=jnp.where(goes, when, old.t),
        energy=jnp.where(goes, energy, old.energy),
    )
    return x if setting.has_star else x - shift.x, jnp.where(moves, v - shift.v, 0), frame, census
