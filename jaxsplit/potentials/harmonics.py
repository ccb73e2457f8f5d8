"""Real spherical harmonics, in Schmidt's normalisation: Σₘ Y(n) Y(n′) is Pₗ(n · n′)."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# From the most symmetric on, each with the test of whether it keeps degree l, order m and a sine.
SYMMETRIES = {
    "spherical": lambda degree, order, is_sine: degree == 0,
    "axisymmetric": lambda degree, order, is_sine: degree % 2 == order == 0,
    "triaxial": lambda degree, order, is_sine: degree % 2 == order % 2 == is_sine == 0,
    None: lambda degree, order, is_sine: True,
}
_LONGEST_ROW = 32  # that native code writes out


class Terms(NamedTuple):
    """The harmonics that are kept, the monopole first. They fill a table of two axes row by row.

    Attributes:
        is_used: False for the places that only fill the last row.
    """

    degree: np.ndarray
    order: np.ndarray
    is_sine: np.ndarray
    is_used: np.ndarray


@functools.cache
def terms_of(lmax: int, symmetry: str | None) -> Terms:
    """Those up to the degree `lmax` that have this symmetry."""
    every = ((n, abs(m), m < 0) for n in range(lmax + 1) for m in range(-n, n + 1))
    kept = [(*term, 1) for term in every if SYMMETRIES[symmetry](*term)]
    rows = math.ceil(len(kept) / _LONGEST_ROW)
    kept += [(0, 0, False, 0)] * (-len(kept) % rows)
    return Terms(*np.array(kept, "int32").T.reshape(4, rows, -1))


def harmonics(direction: Array, terms: Terms) -> Array:
    """Their values for one unit vector. As polynomials in it, they are smooth on the axis too."""
    (x, y, z), real = jnp.unstack(direction), direction.dtype
    m = np.arange(terms.order.max() + 1)
    # The Legendre functions over sinᵐ θ. Row k has the degrees m + k.
    first = np.cumprod(np.sqrt(np.where(m > 1, 1 - 0.5 / np.maximum(m, 1), 1))).astype(real)
    rows = [jnp.zeros(len(m), real), jnp.asarray(first)]
    for k in range(1, terms.degree.max() + 1):
        norm = np.sqrt(k * (2 * m + k))
        up, back = (2 * (m + k) - 1) / norm, np.sqrt((k - 1) * (2 * m + k - 1)) / norm
        rows.append(up.astype(real) * z * rows[-1] - back.astype(real) * rows[-2])
    # sinᵐ θ times cos mφ and sin mφ are the parts of (x + iy)ᵐ.
    turns, times_i = [jnp.array([1, 0], real)], jnp.stack([-y, y])
    for _ in m[1:]:
        turns.append(x * turns[-1] + times_i * turns[-1][::-1])
    legendre = jnp.stack(rows[1:])[terms.degree - terms.order, terms.order]
    return legendre * jnp.stack(turns)[terms.order, terms.is_sine] * terms.is_used.astype(real)
