"""Gravity in which the later bodies pull on the first few, and not on each other."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit.gravity.direct import Gravity, over_cube
from jaxsplit.gravity.pairs import sum_over_sources
from jaxsplit.trees import pytree, static


@pytree
class EmbryoGravity(Gravity):
    """`massive` has the first bodies, which pull on all. The others pull on those alone."""

    planetesimals: tuple[int, int] = static(default=(0, 0))  # the range of those with mass

    def accelerations(self, x: jax.Array) -> jax.Array:
        """The acceleration of each body, (N, d)."""
        back = self._on_embryos(lambda gm, r2, toward: over_cube(gm, r2) * toward, x)
        return super().accelerations(x) + back.T

    def potentials(self, x: jax.Array) -> jax.Array:
        """The potential at each body from those that pull on it, (N,)."""
        return super().potentials(x) + self._on_embryos(lambda gm, r2, _: -gm / jnp.sqrt(r2), x)

    def _on_embryos(self, term: Any, x: jax.Array) -> jax.Array:
        def pair(targets: jax.Array, source: Any) -> jax.Array:
            toward = source[0][:, None] - targets
            r2 = jnp.sum(toward * toward, 0) + self.softening**2
            return term(source[1], r2 + (source[1] == 0), toward)

        count, light = self.massive[-1] + 1, slice(*self.planetesimals)
        sums = sum_over_sources(pair, x[:count].T, (x[light].T, self.gm[light]))
        return jnp.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(0, len(x) - count)])
