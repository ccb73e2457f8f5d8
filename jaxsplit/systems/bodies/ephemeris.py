"""The motion of a few bodies over a span of time, as polynomials on pieces of one length.

Each has degree 8, and matches a vector and its first two derivatives at both ends and the middle of
its piece. So neighbours join smoothly, and a piece costs only two samples.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from jaxsplit.arrays import horner

DEGREE = 8
_CONDITIONS = [
    polynomial.polyval(s, polynomial.polyder(np.eye(DEGREE + 1), order))
    for order in range(3)
    for s in (-1, 0, 1)
]
_HERMITE = np.linalg.inv(_CONDITIONS)


class BodyTable(NamedTuple):
    """From the time 0 on. Coefficients have shape (pieces, DEGREE + 1, d, bodies)."""

    x: Any
    v: Any
    length: Any  # of a piece, with the sign of the direction of time
    count: Any  # how many pieces may be used

    def at(self, t: Any) -> tuple[Any, Any]:
        """x and v, each of shape (d, bodies)."""
        pieces = t / jnp.where(self.length == 0, 1, self.length)
        index = jnp.clip(pieces.astype("int32"), 0, jnp.maximum(self.count - 1, 0))
        s = 2 * (pieces - index.astype(t.dtype)) - 1
        return _evaluated(self.x, index, s), _evaluated(self.v, index, s)


def fitted(values: Any, rates: Any, second_rates: Any, spacing: Any) -> tuple[Any, Any]:
    """The coefficients for 2n + 1 equally spaced samples, and each body's error in the n pieces."""
    scaled = values, spacing * rates, spacing * spacing * second_rates
    conditions = [u[i : len(u) - 2 + i] for u in scaled for i in range(3)]
    middle = conditions[1]
    conditions[:3] = (value - middle for value in conditions[:3])
    fits = jnp.einsum("kc,cp...->pk...", _HERMITE.astype(values.dtype), jnp.stack(conditions))
    fits = fits.at[:, 0].set(middle)
    # Polynomials about neighbouring samples err in opposite directions between them.
    highest_first = fits.swapaxes(0, 1)[::-1]
    apart = horner(highest_first[:, :-1], 0.5) - horner(highest_first[:, 1:], -0.5)
    errors = jnp.pad(abs(apart).max(1) / 2, ((1, 1), (0, 0)), "edge")
    return fits[::2], jnp.maximum(errors[::2], errors[1::2])


def _evaluated(coefficients: Any, index: Any, s: Any) -> Any:
    return horner(reversed(list(coefficients[index])), s)
