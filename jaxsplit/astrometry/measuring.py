"""What a telescope or a radar measures, given a body's motion at the time of the observation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.astrometry.constants import LIGHT_SPEED, SECOND
from jaxsplit.astrometry.observations import Observations
from jaxsplit.astrometry.planets import Planets
from jaxsplit.tracing.compiling import compiled

SPIN = 2 * np.pi * 1.00273781191135448  # the Earth's, in radians a day
_ITERATIONS = 5  # of the light time. Each gains a factor c / v, and derivatives lag by one


class Circumstances(NamedTuple):
    """All that a measurement depends on, beside the body. A motion has the rows x, v and a."""

    sun: Any
    earth: Any
    gm: Any  # the Sun's
    observer: Any
    transmitter: Any
    pole: Any
    frequency: Any
    is_delay: Any

    @classmethod
    def of(cls, rows: Observations, sun: Any, earth: Any, gm: Any) -> "Circumstances":
        """Those of some observations, given what `sun_and_earth` gives for their times."""
        sites = rows.observer, rows.transmitter, rows.pole
        return cls(sun, earth, gm, *sites, rows.frequency, rows.kind == "delay")


@compiled
def sun_and_earth(planets: Planets, ts: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each time, their motions and the Sun's GM."""

    def motion(name: str, t: jax.Array) -> jax.Array:
        (x, v), (_, a) = jax.jvp(planets.only(name).at, (t,), (jnp.ones_like(t),))
        return jnp.stack([x, v, a])[..., 0]

    return jax.vmap(lambda t: (motion("Sun", t), motion("Earth", t), planets.gm[0]))(ts)


def _length(vector: jax.Array) -> jax.Array:
    return jnp.sqrt((vector * vector).sum())


def _nearby(motion: jax.Array, row: Circumstances) -> Callable[[Any], jax.Array]:
    """x as a function of the time from then, by its series. The Sun gives the third derivative."""
    (x, v, a), (r, w, _) = motion, motion - row.sun
    jerk = row.gm * (3 * r * (r * w).sum() / (r * r).sum() - w) / _length(r) ** 3
    return lambda dt: x + dt * (v + dt / 2 * (a + dt / 3 * jerk))


def _light_time(path_length: Callable[[Any], jax.Array], like: jax.Array) -> jax.Array:
    """The time in which light goes a length that depends on that time."""
    return lax.fori_loop(
        0, _ITERATIONS, lambda _, time: path_length(time) / LIGHT_SPEED, jnp.zeros_like(like)
    )


def _line_of_sight(motion: jax.Array, row: Circumstances) -> jax.Array:
    """From the observer to where the body is seen among the stars.

    The stars' light suffers the same aberration, but the Sun deflects it more.
    """
    sun, gm, body, observer = row.sun, row.gm, _nearby(motion, row), row.earth[0] + row.observer
    source = body(-_light_time(lambda time: _length(body(-time) - observer), gm))
    sight, outward = source - observer, observer - sun[0]
    p, q, e = (vector / _length(vector) for vector in (sight, source - sun[0], outward))

    def deflection(q: jax.Array) -> jax.Array:
        return (e * (p * q).sum() - q * (p * e).sum()) / (1 + (q * e).sum())

    size = 2 * gm / (LIGHT_SPEED**2 * _length(outward))
    return sight + _length(sight) * size * (deflection(q) - deflection(p))


def position(motion: jax.Array, row: Circumstances) -> jax.Array:
    """The right ascension and the declination, in degrees."""
    x, y, z = _line_of_sight(motion, row)
    ra = jnp.degrees(jnp.arctan2(y, x))
    return jnp.stack([ra + 360 * (ra < 0), jnp.degrees(jnp.arctan2(z, jnp.sqrt(x * x + y * y)))])


def echo(motion: jax.Array, row: Circumstances) -> jax.Array:
    """The delay in µs or the Doppler shift in Hz, and NaN."""
    sun, gm, body, earth = row.sun, row.gm, _nearby(motion, row), _nearby(row.earth, row)

    def antenna(site: jax.Array, dt: Any) -> tuple[jax.Array, jax.Array]:
        """Its place, and how far TDB is ahead of its clock, but for a constant."""
        x, v = earth(dt), row.earth[1] + dt * row.earth[2]
        axial, angle = row.pole * (row.pole * site).sum(), SPIN * dt
        site = axial + jnp.cos(angle) * (site - axial) + jnp.sin(angle) * jnp.cross(row.pole, site)
        return x + site, ((2 * (x - sun[0]) + site) * (v - sun[1])).sum() / LIGHT_SPEED**2

    def path_length(start: jax.Array, end: jax.Array) -> jax.Array:
        """With Shapiro's delay."""
        straight, around = _length(end - start), _length(start - sun[0]) + _length(end - sun[0])
        return straight + 2 * gm / LIGHT_SPEED**2 * jnp.log(
            (around + straight) / (around - straight)
        )

    def delay(arrival: Any) -> jax.Array:
        receiver, lead = antenna(row.observer, arrival)
        down = _light_time(lambda time: path_length(body(arrival - time), receiver), gm)
        bounce = arrival - down
        up = _light_time(
            lambda time: path_length(antenna(row.transmitter, bounce - time)[0], body(bounce)), down
        )
        return down + up - (lead - antenna(row.transmitter, bounce - up)[1])

    days, rate = jax.jvp(delay, (jnp.zeros_like(gm),), (jnp.ones_like(gm),))
    value = 1e6 * jnp.where(row.is_delay, days / SECOND, -row.frequency * rate)
    return jnp.stack([value, jnp.full_like(value, np.nan)])
