"""General relativity at the first post-Newtonian order, in harmonic coordinates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import as_array, dot, is_concrete
from jaxsplit.forces.bodies import PresentBodies
from jaxsplit.forces.formulas import Force, central_options, from_centre, inverse_length
from jaxsplit.models import Option, parameters, terms_with
from jaxsplit.potentials.potential import is_infinite
from jaxsplit.warn import warn

_DOMINANCE = 50  # the central body must outweigh all the others by this factor
_ALIKE = 0.05  # a gm that is this near the first body's stands for it


def _central_gm(gm: Array, bodies: PresentBodies) -> Array:
    """`gm`, grown with the first body if it is a copy of what that body had at first."""
    if bodies.history is None or bodies.history.first_masses is None:
        return bodies.if_there(0, gm)
    first, now = bodies.G * bodies.history.first_masses[0], bodies.gm[0]
    is_copy = (abs(gm - first) < _ALIKE * first) & (abs(gm - first) <= abs(gm - now))
    return bodies.if_there(0, gm + jnp.where(is_copy, now - first, 0))


@parameters(positive="c", functions="centre")
def _post_newtonian(
    t: Any,
    x: Array,
    v: Array,
    gm: Array,
    c: Array,
    about_origin: bool,
    bodies: PresentBodies | None,
    centre: Any = None,
) -> Array:
    x, v, is_far = from_centre(t, x, v, about_origin, centre)
    if bodies is not None and not about_origin:
        gm = _central_gm(gm, bodies)
    inverse = jnp.where(is_far, 0, inverse_length(x))
    radial = 4 * gm * inverse - dot(v, v)[..., None]
    return gm * inverse * (1 / c) ** 2 * (radial * x + 4 * dot(x, v)[..., None] * v) * inverse**2


def post_newtonian(gm: Any, c: Any, *, about_origin: bool = False, centre: Any = None) -> Force:
    """General relativity's first correction to the pull of one dominant body, to add to Newton's.

    a = gm ((4 gm / r − v²) x + 4 (x·v) v) / (c² r³), in harmonic coordinates relative to that
    body. It treats the other bodies as light, so the central one does not recoil. `nbody` and
    `planetary` warn if they have over 2% of its mass: use `relativity` then.

    Args:
        gm: G times the central mass. In `extra=` it grows as that body does.
        c: The speed of light; see `orbits.C`.
        about_origin: For x of shape (N, d) the central body is row 0, as `extra=` needs. Set this
            if every row orbits a mass fixed at the origin, as one particle of shape (d,) does.
        centre: For a central mass that is neither there nor in a row: its `path`, or any centre
            that `potentials.moving` takes.

    Examples:
        >>> print(js.forces.post_newtonian(1.0, 10.0)(0.0, [1.0, 0.0], [0.0, 1.0]).round(6))
        [0.03 0.  ]
    """
    return Force._of(_post_newtonian, gm=gm, c=c, **central_options(about_origin, centre))


@parameters(not_negative="gm", positive="c")
def _relativity(
    t: Any,
    x: Array,
    v: Array,
    gm: Array,
    c: Array,
    n_massive: int | None,
    bodies: PresentBodies | None,
) -> Array:
    if x.ndim != 2 or gm.shape != x.shape[:1]:
        raise ValueError(
            f"gm has shape {gm.shape} but x has shape {x.shape}: relativity takes G times the "
            "mass of each body. For one particle about a fixed mass, use post_newtonian"
        )
    # A body that has been given mass since the force was built must not be left out in silence.
    is_left_out = jnp.any(gm[n_massive or len(gm) :] != 0)
    if bodies is not None:
        gm = jnp.where(bodies.summed(gm) > 0, bodies.gm, 0 * gm)
    is_far = is_infinite(x)
    x, gm = jnp.where(is_far[:, None], 0, x), jnp.where(is_far, 0, gm)
    shares = gm / jnp.where(gm.sum() == 0, 1, gm.sum())
    v = v - (shares[:, None] * v).sum(0, keepdims=True)
    # Axis 0 is the body that is pulled, and axis 1 the body that pulls. The last is a vector's.
    sources = slice(n_massive)
    mass, own, other = gm[None, sources, None], v[:, None], v[None, sources]

    def product(a: Array, b: Array) -> Array:
        return dot(a, b)[..., None]

    apart = x[None, sources] - x[:, None]
    inverse = inverse_length(apart)
    towards, well = apart * inverse, mass * inverse
    pull = well * inverse
    depth, newton = well.sum(1), (pull * towards).sum(1)
    along = (
        product(own, own - 4 * other)
        + 2 * product(other, other)
        - 1.5 * product(towards, other) ** 2
        - 4 * depth[:, None]
        - depth[None, sources]
        + 0.5 * product(apart, newton[None, sources])
    )
    across = product(towards, 3 * other - 4 * own) * (own - other)
    total = (pull * (along * towards + across) + 3.5 * well * newton[None, sources]).sum(1)
    return jnp.where(is_far[:, None], 0, total) * jnp.where(is_left_out, np.nan, (1 / c) ** 2)


def relativity(gm: Any, c: Any, *, n_massive: int | None = None) -> Force:
    """The whole first post-Newtonian force among N bodies of any masses, for `extra=`.

    These are the equations of Einstein, Infeld and Hoffmann, less Newton's pull, which the system
    has. They are taken in the frame of the centre of mass, however that moves.

    Args:
        gm: G times the mass of each body, with shape (N,). In `extra=` it only says which bodies
            have mass: the masses themselves are the system's, as they are at each time.
        c: The speed of light; see `orbits.C`.
        n_massive: Only this many bodies, the first ones, have mass. The cost is this times N. By
            default it is read from `gm`, unless that is traced.

    Examples:
        >>> x, v = [[0.0, 0.0], [1.0, 0.0]], [[0.0, 0.0], [0.0, 1.0]]
        >>> print(js.forces.relativity([1.0, 0.0], 10.0)(0.0, x, v)[1].round(6))
        [0.03 0.  ]
    """
    if not callable(gm):
        known = as_array(gm, "gm")
        if known.ndim == 0:
            raise ValueError("gm is one number: relativity takes G times the mass of each body")
        if is_concrete(known):
            needed = int(np.nonzero(np.asarray(known))[-1].max(initial=0)) + 1
            n_massive = needed if n_massive is None else n_massive
            if n_massive < needed:
                raise ValueError(f"gm gives mass to body {needed - 1}: raise n_massive")
    return Force._of(_relativity, gm=gm, c=c, n_massive=Option(n_massive))


def warn_if_unsuited(extra: Any, gm: np.ndarray) -> None:
    """Warn of a relativistic term in `extra` that does not hold for bodies with these GM."""
    for term in terms_with(_post_newtonian, extra):
        if not term.about_origin.value and np.any(_DOMINANCE * gm[..., 1:].sum(-1) > gm[..., 0]):
            warn(
                "post_newtonian holds only about one dominant mass, the first, and here the others "
                "have over 2% of it: use forces.relativity(G * masses, c), which holds for any"
            )
        if not term.about_origin.value and is_concrete(term.gm) and np.ndim(term.gm) == 0:
            least, most = (1 - _ALIKE) * gm[..., 0], (1 + _ALIKE) * gm.sum(-1)
            if (own := float(np.asarray(term.gm))) and np.any((own < least) | (own > most)):
                warn("the gm of post_newtonian is not the first body's: give it G * masses[0]")
    for term in terms_with(_relativity, extra):
        given = np.asarray(term.gm) if is_concrete(term.gm) else gm
        if given.shape == gm.shape and not np.allclose(given, gm, rtol=0, atol=1e-3 * gm.max()):
            warn("the gm of relativity differs from the system's, which counts: give G * masses")
