"""The pull of a spinning body's bulge, among N bodies."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import as_array, dot, is_concrete, whole_number
from jaxsplit.forces.bodies import PresentBodies
from jaxsplit.forces.formulas import Force, inverse_length
from jaxsplit.forces.galactic import potentials_in
from jaxsplit.models import Model, Option, parameters, terms_with
from jaxsplit.potentials.centres import components_of
from jaxsplit.potentials.potential import is_infinite
from jaxsplit.potentials.spheroids import _j2


@parameters(positive="radius")
def _oblateness(
    t: Any,
    x: Array,
    v: Array,
    body: int,
    radius: Array,
    j2: Array,
    j4: Array,
    axis: Array,
    bodies: PresentBodies | None,
) -> Array:
    if bodies is None:
        raise ValueError(
            "oblateness needs the masses of a system: give it as extra= to nbody or planetary, "
            "where it takes the whole x. For one particle about a fixed body, use potentials.j2"
        )
    if not 0 <= body < len(x):
        raise ValueError(
            f"oblateness is that of body {body}, but there are {len(x)} bodies: give its row, "
            "counted from 0"
        )
    if x.shape[-1] not in (2, 3) or axis.shape != (3,) or radius.ndim or j2.ndim or j4.ndim:
        raise ValueError(
            f"x has shape {x.shape} and axis {axis.shape}: oblateness takes x in two or three "
            "dimensions, an axis of three numbers, and one radius, j2 and j4"
        )
    pole = (axis / jnp.sqrt(dot(axis, axis)))[None]
    if x.shape[-1] == 2:
        # Only a pole that is upright, or in the plane, leaves the bodies in it.
        pole = jnp.where((axis[2] == 0) | (axis[:2] == 0).all(), pole[:, :2], np.nan)
    apart = x - x[body][None]
    apart = jnp.where(is_infinite(apart)[:, None], 0, apart)
    inverse = inverse_length(apart)
    outward, size = apart * inverse, (radius * inverse) ** 2
    sine = dot(outward, pole)[:, None]
    s2 = sine * sine
    # −∇ of Jₙ Rⁿ Pₙ(sine) / rⁿ⁺¹ is Jₙ Rⁿ (P′ₙ₊₁ outward − P′ₙ pole) / rⁿ⁺².
    along = j2 * (7.5 * s2 - 1.5) + j4 * size * (15 / 8) * (1 + s2 * (21 * s2 - 14))
    across = sine * (3 * j2 + j4 * size * (17.5 * s2 - 7.5))
    field = size * inverse * inverse * (along * outward - across * pole)
    recoil = -(bodies.gm[:, None] * field).sum(0, keepdims=True)
    is_body = np.arange(len(x))[:, None] == body
    return bodies.if_there(body, jnp.where(is_body, recoil, bodies.gm[body] * field))


def oblateness(body: int, radius: Any, j2: Any, j4: Any = 0, axis: Any = (0, 0, 1)) -> Force:
    """The bulge of one of N bodies, for `extra=`. It moves with that body, which recoils.

    Φ = gm (J₂ (radius / r)² P₂ + J₄ (radius / r)⁴ P₄) / r, where gm is the body's own at each
    time, and the Legendre polynomials take the sine of the latitude. The axis feels no torque, and
    the bulge ends when its body is gone. For several oblate bodies, add one force for each.

    Args:
        body: The row of the oblate body.
        radius: Its equatorial radius.
        j2: Its second zonal harmonic J₂, positive when it is oblate.
        j4: Its fourth, which is negative for the giant planets.
        axis: The direction of its pole, of any length; or a function of t, for one that precesses.

    Examples:
        >>> system = js.nbody([1.0, 0.0], extra=js.forces.oblateness(0, 0.5, 0.08))
        >>> pair = js.State([[0.0, 0, 0], [1.0, 0, 0]], np.zeros((2, 3)))
        >>> print(js.accelerations(system, pair)[1, 0].round(6))
        -1.03
    """
    if not callable(axis):
        axis = as_array(axis, "axis")
        if axis.shape[-1:] != (3,) or (is_concrete(axis) and not np.asarray(axis).any(-1).all()):
            raise ValueError("axis is the direction of the pole: give three numbers, not all 0")
    body = whole_number("body", body, 0)
    return Force._of(_oblateness, body=Option(body), radius=radius, j2=j2, j4=j4, axis=axis)


def refuse_if_unsuited(extra: Any, gm: np.ndarray | None) -> None:
    """Refuse a body's bulge that is left behind at the origin."""
    fixed = [a for c in components_of(*potentials_in(extra)) if not c.centres for a in c.terms]
    bulges = [bulge for term in fixed for bulge in terms_with(_j2, term)]
    if not bulges or len(bulges) < len(fixed):
        return
    # A user's own term may be the rest of a planet that is fixed there, unless a body is that.
    is_a_bodys = gm is not None and any(
        is_concrete(bulge.gm) and np.isclose(gm, np.max(bulge.gm), rtol=0.05, atol=0).any()
        for bulge in bulges
    )
    if is_a_bodys or all(isinstance(term, Model) for term in extra._terms()):
        raise ValueError(
            "potentials.j2 stays at the origin, so in extra= it would pull on its own body: give "
            "forces.oblateness(body, radius, j2), which moves with the body. For a planet that is "
            "fixed at the origin and is none of the bodies, add its potentials.point_mass"
        )
