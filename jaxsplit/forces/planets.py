"""Small forces on bodies that orbit a star: from a gas disc, and from a comet's own jets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import dot, is_concrete
from jaxsplit.forces.bodies import PresentBodies
from jaxsplit.forces.formulas import (
    Force,
    central_options,
    for_each_particle,
    from_centre,
    inverse_length,
    while_centre_lasts,
)
from jaxsplit.models import parameters, terms_with
from jaxsplit.warn import warn

_ROUNDINGS = 8


def _for_each_orbit(name: str, coefficient: Array, v: Array, about_origin: bool) -> Array:
    """One number, one for each body, or one for each but the star."""
    if v.ndim == 2 and not about_origin and coefficient.shape == (len(v) - 1,):
        coefficient = jnp.pad(coefficient, (1, 0), "edge")
    return for_each_particle(name, coefficient, v)


@parameters(not_zero="tau_a tau_e tau_inc", functions="centre")
def _migration(
    t: Any,
    x: Array,
    v: Array,
    about_origin: bool,
    bodies: PresentBodies | None,
    centre: Any = None,
    **times: Array | None,
) -> Array:
    x, v, _ = from_centre(t, x, v, about_origin, centre)
    outward = x * inverse_length(x)
    damped = {
        "tau_a": v / 2,
        "tau_e": 2 * dot(v, outward)[..., None] * outward,
        "tau_inc": jnp.where(np.broadcast_to(np.arange(v.shape[-1]) == 2, v.shape), 2 * v, 0),
    }
    total = jnp.zeros_like(v)
    for name, time in times.items():
        if time is not None:
            total -= _for_each_orbit(name, 1 / time, v, about_origin) * damped[name]
    return while_centre_lasts(total, bodies, about_origin)


def migration(
    tau_a: Any = None,
    tau_e: Any = None,
    tau_inc: Any = None,
    *,
    about_origin: bool = False,
    centre: Any = None,
) -> Force:
    """A disc's drag on planets, which makes a, e and inc each fall as exp(−t / tau).

    a = −v / (2 tau_a) − 2 (v·x) x / (r² tau_e) − 2 v_z ẑ / tau_inc, relative to the star, which
    does not recoil (Papaloizou & Larwood 2000). The rates hold on average over an orbit of small e
    and inc. Damping those takes energy, so a also falls at the rate 2e² / tau_e + 2 inc² / tau_inc.

    Each time is one number for all, one for each planet, or one for each body. Infinity has no
    effect, and a negative time makes the element grow: the sign is the opposite of REBOUNDx's.

    Args:
        tau_a: The time in which the semimajor axis falls by a factor e.
        tau_e: The same for the eccentricity.
        tau_inc: The same for the inclination to the plane z = 0.
        about_origin: As for `post_newtonian`: the star is at the origin, and not in row 0.
        centre: As for `post_newtonian`: the star is there.

    Examples:
        >>> print(js.forces.migration(tau_a=100.0)(0.0, [1.0, 0.0], [0.0, 1.0]))
        [ 0.    -0.005]
    """
    times = {"tau_a": tau_a, "tau_e": tau_e, "tau_inc": tau_inc}
    if all(time is None for time in times.values()):
        raise ValueError("migration needs a time scale: give tau_a, tau_e or tau_inc")
    return Force._of(_migration, **times, **central_options(about_origin, centre))


@parameters(positive="r0 au", functions="centre")
def _outgassing(
    t: Any,
    x: Array,
    v: Array,
    about_origin: bool,
    bodies: PresentBodies | None,
    centre: Any = None,
    **given: Array | None,
) -> Array:
    x, v, is_far = from_centre(t, x, v, about_origin, centre)
    each = {
        name: _for_each_orbit(name, value, v, about_origin)
        for name, value in given.items()
        if value is not None
    }
    inverse = inverse_length(x)
    radial = x * inverse
    sideways = v - dot(v, radial)[..., None] * radial
    # A radial orbit has no plane, and rounding must not choose one.
    is_radial = dot(sideways, sideways) <= float(_ROUNDINGS * jnp.finfo(v.dtype).eps) ** 2 * dot(
        v, v
    )
    sideways = jnp.where(is_radial[..., None], 0, sideways)
    directions = {"A1": radial, "A2": sideways * inverse_length(sideways)}
    if x.shape[-1] == 3:
        directions["A3"] = jnp.cross(radial, directions["A2"])
    elif "A3" in each:
        raise ValueError("A3 pushes out of the orbit's plane: give x and v three components")
    r = 1 / jnp.where(inverse == 0, 1, inverse * each["au"])
    r0, m, n, k = (each[name] for name in ("r0", "m", "n", "k"))
    law = r**-m * ((1 + r0**-n) / (1 + (r / r0) ** n)) ** k
    law = jnp.where(is_far & (m + n * k > 0), 0, law)
    push = law * sum(each[name] * directions[name] for name in directions if name in each)
    return while_centre_lasts(push, bodies, about_origin)


def outgassing(
    A1: Any = None,
    A2: Any = None,
    A3: Any = None,
    *,
    r0: Any = 2.808,
    m: Any = 2.15,
    n: Any = 5.093,
    k: Any = 4.6142,
    au: Any = 1.0,
    about_origin: bool = False,
    centre: Any = None,
) -> Force:
    """The non-gravitational force of Marsden, Sekanina & Yeomans (1973), as JPL lists it.

    a = g(r) (A1 radial + A2 transverse + A3 normal), where g goes as r^−m (1 + (r / r0)^n)^−k and
    is 1 at 1 au. The default law is that of water ice. For the Yarkovsky drift of an asteroid,
    give `A2` with `m=2, k=0`.

    Args:
        A1: The acceleration away from the Sun at 1 au, in the run's units; JPL's is in au/day².
            Among N bodies, give one for each, with 0 for the planets.
        A2: That in the plane of the orbit, at right angles to the Sun and with the motion.
        A3: That along the angular momentum.
        r0: The distance, in au, beyond which the ice stops subliming.
        m: The slope of the law inside r0.
        n: With `k`, how fast it falls outside.
        k: See `n`.
        au: The astronomical unit in the run's unit of length.
        about_origin: As for `post_newtonian`: the Sun is at the origin, and not in row 0.
        centre: As for `post_newtonian`: the Sun is there.

    Examples:
        >>> print(js.forces.outgassing(A2=1.0, m=2, k=0)(0.0, [2.0, 0.0], [0.3, 0.7]).round(6))
        [0.   0.25]
    """
    if A1 is None and A2 is None and A3 is None:
        raise ValueError("outgassing needs a strength: give A1, A2 or A3")
    law = {"r0": r0, "m": m, "n": n, "k": k, "au": au}
    return Force._of(
        _outgassing, A1=A1, A2=A2, A3=A3, **law, **central_options(about_origin, centre)
    )


def warn_if_unsuited(extra: Any, gm: np.ndarray) -> None:
    """Warn if `extra` has one strength of outgassing for planets and comets alike."""
    for term in terms_with(_outgassing, extra):
        strengths = [a for a in (term.A1, term.A2, term.A3) if is_concrete(a) and np.ndim(a) == 0]
        if np.any(np.array(strengths, float)) and np.any(gm[..., 1:]) and not np.all(gm):
            warn(
                "outgassing has one strength for all bodies, so it pushes the planets too: give "
                "one for each, as in A2 * (masses == 0)"
            )
