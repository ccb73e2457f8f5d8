"""Poisson's equation for each harmonic, from the mass in thin shells to a B-spline in ln r.

In ln r the solution is a convolution, so it is as exact for any power law and at any radius. The
spline's degree is high, since an integrator of high order would stumble at the knots of a cubic.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import BSpline

from jaxsplit.potentials.harmonics import Terms

DEGREE = 9
SPACING = 0.15  # of the knots, in ln r
SHELLS_PER_KNOT = 4
_SHARPENINGS = 6  # with so many, waves in ln r pass up to a wavenumber of about 14
_LEAST_POWER = 1e-6
_SPLINE = BSpline.basis_element(np.arange(DEGREE + 2) - (DEGREE + 1) / 2, extrapolate=False)


class Radial(NamedTuple):
    """The radial functions of an expansion. Each array but the last two has an axis of times first.

    Attributes:
        splines: For each knot and harmonic, the coefficient. For the monopole it is the rise to the
            next one instead, so that the force keeps its digits deep in a core.
        monopole: The monopole's own coefficients.
        slopes: Its derivatives by ln r at the inner and the outer end.
        powers: Those of r with which the potential goes on beyond the ends.
        start: ln r at the inner end.
    """

    splines: Any
    monopole: Any
    slopes: Any
    powers: Any
    start: Any


def knots_each_way(real: Any) -> tuple[int, int]:
    """How far the spline and the shells reach from the middle, as far as the precision allows."""
    return (100, 146) if np.finfo(real).bits == 64 else (60, 90)


def shell_offsets(real: Any) -> np.ndarray:
    """ln r of the shells, from the middle."""
    count = SHELLS_PER_KNOT * knots_each_way(real)[1]
    return np.arange(-count, count + 1) * (SPACING / SHELLS_PER_KNOT)


@functools.cache
def pieces() -> np.ndarray:
    """For each B-spline over an interval, its coefficients in the offset from the middle of it."""
    middles = (DEGREE - 1) / 2 - np.arange(DEGREE + 1) + 0.5
    factorials = np.cumprod([1, *range(1, DEGREE + 1)])
    return np.stack([_SPLINE(middles, n) for n in range(DEGREE + 1)], 1) / factorials


def _sharpening() -> np.ndarray:
    """Weights that undo the blur of three B-splines: to the knots, in the kernel, and back.

    They are the series of (u / sin u)ⁿ in sin² u, which on knots is a second difference.
    """
    k = np.arange(_SHARPENINGS)
    series = np.polynomial.Polynomial(
        np.cumprod([1, *(2 * k + 1) ** 2 / (2 * k + 2) / (2 * k + 3)])
    )
    weights = np.zeros(1)
    for coefficient in (series ** (3 * (DEGREE + 1))).coef[_SHARPENINGS::-1]:
        weights = np.convolve(weights, [-0.25, 0.5, -0.25])
        weights[len(weights) // 2] += coefficient
    return weights


@functools.cache
def operators(lmax: int, real: Any) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from shells to knots; and on to coefficients, for each degree and for the rises."""
    inner, outer = knots_each_way(real)
    half = (DEGREE + 1) // 2
    sources = np.arange(-outer - half, outer + half + 1)
    to_knots = np.nan_to_num(_SPLINE(shell_offsets(real) / SPACING - sources[:, None]))

    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes = (np.arange(-half, half)[:, None] + (nodes + 1) / 2).ravel()
    weights, taps = np.tile(weights / 2, 2 * half) * _SPLINE(nodes), _sharpening()
    reach = inner + outer + 2 * half + len(taps)
    gaps = SPACING * (np.arange(-reach, reach + 1)[:, None] - nodes)
    kernels = [np.exp(-np.where(gaps > 0, n + 1, -n) * gaps) for n in range(lmax + 1)]
    kernels.append(np.exp(-np.maximum(gaps + SPACING, 0)) - kernels[0])
    smooth = np.array([np.convolve(kernel @ weights, taps, "same") for kernel in kernels])
    targets = np.arange(-inner - half + 1, inner + half)
    return to_knots.astype(real), -smooth[:, reach + targets[:, None] - sources].astype(real)


def solved(shells: Array, middle: Array, terms: Terms, matrices: Any) -> tuple[Array, Array]:
    """`Radial.splines` and `.monopole` at one time, from Σ G m Y in each shell."""
    to_knots, to_splines = matrices
    radii = jnp.exp(middle + shell_offsets(shells.dtype).astype(shells.dtype))
    sources = jnp.tensordot(to_knots, shells / radii[:, None, None], 1)
    each = jnp.tensordot(to_splines, sources, 1)
    is_first = np.arange(terms.degree.size).reshape(terms.degree.shape) == 0
    which = np.where(is_first, len(to_splines) - 1, terms.degree)
    return jnp.take_along_axis(each, which[None, None], 0)[0], each[0, :, 0, 0]


def with_ends(splines: Array, monopole: Array, middle: Array) -> Radial:
    """With the power laws that go on from both ends."""
    rises, real = splines[:, :, 0, 0], splines.dtype
    # The slope is a spline of one degree less, whose coefficients are the rises.
    weights = BSpline.basis_element(np.arange(DEGREE + 1))(np.arange(1, DEGREE)) / SPACING
    ends = jnp.stack([rises[:, : DEGREE - 1], rises[:, -DEGREE:-1]], 1)
    ratios = ends[..., 4].sum(0) / jnp.where((below := ends[..., 3].sum(0)) == 0, np.inf, below)
    powers = jnp.log(jnp.where(ratios > 0, ratios, 1)) / SPACING
    # A hollow has only the uniform field of a dipole.
    powers = jnp.where(ratios > 0, jnp.clip(powers, -1, 2), np.array([1, -1], real))
    powers = jnp.where(abs(powers) < _LEAST_POWER, _LEAST_POWER, powers)
    start = middle - SPACING * knots_each_way(real)[0]
    return Radial(splines, monopole, ends @ weights.astype(real), powers, start)
