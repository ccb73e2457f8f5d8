"""The flows of `planetary` for a few bodies, in the forms whose values a CPU computes soonest.

They leave out the centre of mass and take each pair once, in arrays that fill whole vectors.
Their derivatives are slower than those of the plain forms, and so are never taken.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.gravity.contacts import dot
from jaxsplit.gravity.direct import over_cube
from jaxsplit.orbits import jacobi
from jaxsplit.orbits.kepler_drift import VECTOR, kepler_increments
from jaxsplit.tracing.compiling import are_loops_compiled_whole
from jaxsplit.tracing.loops import computed_once
from jaxsplit.trees import total

_MOST = 9  # the work grows as the cube of the number of bodies


def are_few(count: int) -> bool:
    """Whether these forms are the quicker. The plain ones are, where the bodies fill vectors."""
    return 2 < count <= _MOST and count % VECTOR != 0 and are_loops_compiled_whole()


def _with_centre(changes: jax.Array) -> jax.Array:
    return jnp.pad(changes, ((0, 0), (1, 0)))


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Of two matrices. Written out, it is one vector loop along the rows."""
    ones, right = [1] * len(right), right.astype(left.dtype)  # a stage may be complex
    return computed_once(total(map(lax.mul, lax.split(left, ones, 1), lax.split(right, ones))))


def drift_changes(gm: jax.Array, h: Any, motion: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
    """What a drift adds to the Jacobi positions and velocities."""
    orbits = (a[..., 1:] if jnp.ndim(a) else a for a in (*motion, h))
    dx, dv = map(_with_centre, kepler_increments(jacobi.enclosed(gm)[1:], *orbits))
    return jnp.where(jacobi.is_first(gm), h * motion[1], dx), dv


def field(gm: jax.Array, x: jax.Array) -> jax.Array:
    """The accelerations of the Jacobi vectors x that the drift leaves out.

    They are a sum of inverse-square pulls: one between each two bodies, less one along each Jacobi
    vector. The first of either kind cancel. The vector of each pull is linear in x, and its effects
    are linear in it, by two matrices that the compiler lifts out of a loop of steps.
    """
    count = len(gm)
    first, second = (bodies[1:] for bodies in np.triu_indices(count, 1))
    unit: Any = np.eye(count, dtype=gm.dtype)
    masses = gm / gm[0]
    places = jacobi.heliocentric(gm, unit)
    apart = jnp.hstack([places[:, second] - places[:, first], unit[:, 2:]])
    pulls = masses[second, None] * unit[first] - masses[first, None] * unit[second]
    effects = jnp.vstack([jacobi.offsets(gm, pulls), jacobi.enclosed(masses)[2:, None] * unit[2:]])
    terms = len(effects)
    apart = jnp.pad(apart, ((0, 0), (0, -terms % VECTOR)), "edge")
    effects = jnp.pad(effects[:, 1:], ((0, 0), (0, (1 - count) % VECTOR)))
    # Two bodies without mass may coincide. Their pull is then kept finite, and has no effect.
    both = jnp.pad(
        masses[first] + masses[second], (0, apart.shape[1] - len(first)), constant_values=1
    )

    vectors = _product(x[:, 1:], apart[1:])
    weights = over_cube(jnp.where(both == 0, 0, gm[0]), dot(vectors, vectors) + (both == 0))
    vectors = vectors * computed_once(weights)
    sums = _product(vectors[:, :terms], effects)
    return _with_centre(sums[:, : count - 1])
