"""The harmonics of the mass in thin shells: of a density, or of bodies."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.arrays import dot
from jaxsplit.potentials.harmonics import Terms, harmonics
from jaxsplit.potentials.poisson import SHELLS_PER_KNOT, SPACING, shell_offsets

Density = Callable[[Array, Array], Array]
"""G ρ at one time and one position. It is a pytree of all that has derivatives."""

_THICKNESS = SPACING / SHELLS_PER_KNOT
_BODIES_AT_ONCE = 2048
# ln r at which a density's scale is looked for, in float64 and in float32: any size in usual units.
# Farther out, the second derivatives of a potential underflow.
_SURVEYED = {64: np.arange(-36.0, 66.0, 2.0), 32: np.arange(-20.0, 21.0, 2.0)}
_STRAIGHT = 0.05  # a second difference of ln M below this counts as a power law


def _sphere(lmax: int, real: Any) -> tuple[Any, Any]:
    """Directions and their solid angles. A rule for each hemisphere crowds them where a disc is."""
    nodes, weights = np.polynomial.legendre.leggauss(lmax + 8)
    z, count = np.r_[nodes + 1, -nodes - 1][:, None] / 2, 4 * (lmax // 2 + 3)
    ring = np.sqrt(1 - z * z) * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    directions = np.stack([ring.real, ring.imag, z + 0 * ring.real], -1).reshape(-1, 3)
    return directions.astype(real), np.repeat(np.tile(weights, 2) * np.pi / count, count).astype(
        real
    )


def _on_knot(log_r: Array) -> Array:
    """With all knots on one lattice, a result does not jump when its middle moves."""
    return lax.stop_gradient(jnp.round(log_r / SPACING) * SPACING)


def middle_of_density(density: Density, t: Array, scale: Array | None) -> Array:
    """ln r about which the knots lie: where the mass departs from a power law, or else r = 1."""
    if scale is not None:
        return _on_knot(jnp.log(scale))
    logs = _SURVEYED[jnp.finfo(t.dtype).bits].astype(t.dtype)
    directions, angles = _sphere(0, t.dtype)
    places = (np.exp(logs)[:, None, None] * directions).reshape(-1, 3)
    values = jax.vmap(lax.stop_gradient(density), (None, 0))(t, places).reshape(len(logs), -1)
    shells = (abs(jnp.nan_to_num(values, posinf=0, neginf=0)) @ angles) * np.exp(3 * logs)
    masses = jnp.cumsum(shells)
    # The first few lack the mass within them, and so bend whatever the density is.
    bends = abs(jnp.diff(jnp.log(masses), 2))[4:]
    weights = jnp.clip(jnp.nan_to_num(bends) - _STRAIGHT, 0, 1)
    return _on_knot(weights @ logs[5:-1] / jnp.where(weights.any(), weights.sum(), 1))


@jax.custom_jvp
def _sampled(density: Density, t: Array, places: Array) -> Array:
    return jax.vmap(density, (None, 0))(t, places)


@_sampled.defjvp
def _sampled_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Where a formula such as 1 / cosh² overflows to 0, its own derivative would be NaN."""
    (density, t, places), values = primals, _sampled(*primals)
    safe = jnp.where(values[:, None] == 0, places[jnp.argmax(abs(values))], places)
    safe = jnp.where(values.any(), safe, 0 * safe + jnp.finfo(safe.dtype).eps)
    change = jax.jvp(lambda f: jax.vmap(f, (None, 0))(t, safe), [density], [tangents[0]])[1]
    return values, jnp.where(values == 0, 0, change)


def shells_of_density(density: Density, t: Array, middle: Array, terms: Terms, lmax: int) -> Array:
    """∫ G ρ Y dV over each shell."""
    directions, angles = _sphere(lmax, t.dtype)
    weights = (
        jax.vmap(functools.partial(harmonics, terms=terms))(directions) * angles[:, None, None]
    )

    @jax.checkpoint
    def shell(r: Array) -> Array:
        values = _sampled(density, t, r * directions)
        return jnp.tensordot(values * r * r, weights, 1) * (r * _THICKNESS)

    shells = lax.map(shell, jnp.exp(middle + shell_offsets(t.dtype).astype(t.dtype)))
    # The first also takes the rest of the cusp, as a geometric series.
    first, second = shells[0, 0, 0], shells[1, 0, 0]
    is_falling = (first > 0) & (second > first)
    return shells.at[0].mul(
        jnp.where(is_falling, second / jnp.where(is_falling, second - first, 1), 1)
    )


def middle_of_bodies(gm: Array, x: Array) -> Array:
    """The mean of ln r, over the mass that is off the centre."""
    squares = dot(x, x)
    weights = jnp.where(squares > 0, abs(gm), 0)
    logs = jnp.log(jnp.where(weights > 0, squares, 1)) / 2
    return _on_knot(dot(weights, logs) / jnp.where(weights.any(), weights.sum(), 1))


def shells_of_bodies(gm: Array, x: Array, middle: Array, terms: Terms) -> Array:
    """Σ G m Y, with each body shared between the two shells beside it."""
    offsets = shell_offsets(x.dtype)
    x = jnp.where(gm[:, None] == 0, 0, x)  # a body that is gone has NaN

    def shares(gm: Array, x: Array) -> tuple[Array, Array]:
        square = dot(x, x)
        r = jnp.sqrt(jnp.where(square == 0, 1, square))
        place = jnp.where(square == 0, 0, (jnp.log(r) - middle - offsets[0].item()) / _THICKNESS)
        place = jnp.clip(place, 0, len(offsets) - 1)
        inner = jnp.minimum(jnp.floor(place), len(offsets) - 2)
        values = gm * jnp.where((square == 0) & (terms.degree > 0), 0, harmonics(x / r, terms))
        parts = jnp.stack([inner + 1 - place, place - inner])[:, None, None] * values
        return inner.astype("int32") + np.arange(2, dtype="int32"), parts

    @jax.checkpoint
    def add(shells: Array, bodies: tuple[Array, Array]) -> tuple[Array, None]:
        index, parts = jax.vmap(shares)(*bodies)
        return shells.at[index].add(parts), None

    width = min(len(gm), _BODIES_AT_ONCE)
    spare = -len(gm) % width
    parts = jnp.pad(gm, (0, spare)), jnp.pad(x, [(0, spare), (0, 0)])
    empty = jnp.zeros((len(offsets), *terms.degree.shape), x.dtype)
    return lax.scan(add, empty, tuple(a.reshape(-1, width, *a.shape[1:]) for a in parts))[0]
