"""Who touches whom among N bodies, and what they become. Vectors have shape (d, N)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.gravity.contacts import band, least_over_sources, length
from jaxsplit.tracing import loops


class Spheres(NamedTuple):
    """N bodies at one time."""

    x: Any
    v: Any
    masses: Any
    radii: Any
    is_there: Any
    label: Any
    host: Any = None  # in which each has ended up, if a force needs to know

    def at(self, index: Any) -> "Spheres":
        """Those with these indices."""
        return jax.tree.map(lambda leaf: leaf[..., index], self)

    def can_join(self, other: "Spheres") -> Any:
        """Whether on contact these would go into `other`, and not the other way round."""
        yields = (self.masses == 0) | (self.label > other.label)
        return yields & self.is_there & (other.masses > 0) & (self.radii + other.radii > 0)

    def nearest(self, massive: np.ndarray) -> tuple[Any, Any]:
        """For each, the least gap to a body that it can join, over the band; and that body."""

        def gap(own: Spheres, other: Spheres) -> Any:
            reach = own.radii + other.radii
            gaps = (length(own.x - other.x) - reach) / band(reach, other.x)
            return jnp.where(own.can_join(other), gaps, jnp.inf)

        gaps, place = least_over_sources(gap, *lax.stop_gradient((self, self.at(massive))))
        return gaps, jnp.asarray(massive, "int32")[place]

    def merged(self, host: Any) -> "Spheres":
        """With each body gone into its `host`, keeping mass, momentum and volume."""

        def total(values: Any) -> Any:
            return jnp.zeros_like(values).at[..., host].add(values)

        masses = total(self.masses)
        share = self.masses / jnp.where(masses > 0, masses, 1)[host]
        x, v = (u + total(share * (u - u[:, host])) for u in (self.x, self.v))
        stays = host == self.label
        unit = lax.stop_gradient(jnp.where(self.radii.max() > 0, self.radii.max(), 1))
        gained = total(jnp.where(~stays & (self.masses > 0), (self.radii / unit) ** 3, 0))
        volumes = jnp.where(gained > 0, (self.radii / unit) ** 3 + gained, 1)
        radii = jnp.where(gained > 0, unit * jnp.cbrt(volumes), self.radii)
        last = None if self.host is None else host[self.host]
        return Spheres(x, v, masses, radii, self.is_there & stays, self.label, last)

    def without(self, goes: Any) -> "Spheres":
        """With all that are gone at rest far outside, each in a place of its own."""
        is_there = self.is_there & ~goes
        edge = lax.stop_gradient(jnp.where(is_there, abs(self.x), 0).max())
        places = jnp.where(edge > 0, edge, 1) * np.linspace(1e3, 2e3, len(goes), dtype=edge.dtype)
        v, masses = (jnp.where(is_there, u, 0) for u in (self.v, self.masses))
        x = jnp.where(is_there, self.x, places)
        return self._replace(x=x, v=v, masses=masses, is_there=is_there)


def chain_of_mergers(
    bodies: Spheres, massive: np.ndarray, touches: Any, other: Any, threshold: float
) -> Any:
    """Whom each body joins, or −1: first each that `touches` an `other`, and then, round by round,
    each whose gap to a merged body is below `threshold`."""
    bodies = lax.stop_gradient(bodies)

    def one_round(carry: Any) -> Any:
        partner, touches, other = carry
        partner = jnp.where(touches & ~touches[other], other, partner)
        gaps, other = bodies.merged(hosts(partner)).nearest(massive)
        return partner, gaps <= threshold, other

    carry = jnp.full_like(other, -1), touches, other
    return loops.while_loop(lambda carry: carry[1].any(), one_round, carry)[0]


def hosts(partner: Any) -> Any:
    """The body in which each has ended up, after any number of mergers."""
    host = jnp.where(partner < 0, jnp.arange(len(partner), dtype=partner.dtype), partner)
    doublings = len(partner).bit_length()
    return loops.scan(lambda host, _: (host[host], None), host, None, length=doublings)[0]
