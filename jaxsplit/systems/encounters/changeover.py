"""How the force of a pair is cut into a far part and a near part (Chambers 1999).

The far part must be smooth on the long step. So the cut is made at a radius that the pair takes
several times `tau` to cross, whether by falling or by flying past.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsplit.systems.encounters.rows import square

INNER = 0.1
"""Within this share of the radius, all of the force is near."""
FLYBY = 7.0
"""The radius is at least the way that a pair goes in so many times `tau`."""
FINEST = 0.01
"""What else errs is made finer by the step's share of `tau`, down to this."""
_FALL = 14.0  # the radius over (G m tau²)^⅓


class Paths(NamedTuple):
    """Where each body is expected to go in a step, and how far its near force reaches.

    After a fraction f of the step it is within `skin` of x + f `chord` + 4 f (1 − f) `bend`.
    """

    chord: Any
    bend: Any
    skin: Any
    reach: Any  # the least radius of its pairs
    stride: Any  # `FLYBY` times `tau` times its velocity, with that of a tight orbit left out

    def radius_squared(self, other: "Paths") -> Any:
        """Of the changeover, for two bodies."""
        reach = jnp.maximum(self.reach, other.reach)
        return jnp.maximum(reach * reach, square(self.stride - other.stride))


def reach_of(gm: Any, tau: Any) -> Any:
    """The radius that a body's pull calls for."""
    return _FALL * jnp.cbrt(gm * tau) * jnp.cbrt(tau)


def far_share(relative_distance: Any) -> Any:
    """From 0 at `INNER` to 1 at the radius, with three smooth derivatives."""
    u = (relative_distance - INNER) * (1 / (1 - INNER))
    u = jnp.where(u < 0, 0, jnp.where(u > 1, 1, u))
    return (u * u) * (u * u) * (35 + u * (-84 + u * (70 - 20 * u)))
