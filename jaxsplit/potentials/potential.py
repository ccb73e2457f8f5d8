"""The class of potentials, and the tools that their formulas share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsplit.arrays import as_array, dot
from jaxsplit.models import Model, refuse_foreign
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.trees import total

Depth = tuple[Array, Array, Array]  # Φ, (∂Φ/∂R) / R and (∂Φ/∂z) / z


class Potential(Model):
    """A potential per unit mass, called as `potential(t, x)`, for `conservative`.

    x has shape (..., 3), or (..., 2) in the plane z = 0, and the result has shape (...).
    Potentials add with `+`, to each other and to functions of `(t, x)`; a sum lists its parts in
    `.terms`. Each is a pytree with its parameters as leaves, so `jax.grad` and `fit` take it whole.
    A parameter may be a function of t, and `.replace` gives a copy with other parameters.

    Examples:
        >>> galaxy = js.potentials.hernquist(1.0, 1.0) + js.potentials.nfw(10.0, 5.0)
        >>> slopes = jax.grad(lambda model: model(0.0, jnp.array([3.0, 0.0, 0.0])))(galaxy)
        >>> print(slopes.terms[0].gm)
        -0.25
    """

    def __call__(self, t: Any, x: Any) -> Array:
        x = as_array(x, "x")
        if x.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"a potential needs x of shape (..., 3) or (..., 2), not {x.shape}")
        return self._evaluate(t, {"x": x})


def require_potential(value: Any, name: str) -> None:
    """Refuse what cannot be called as `potential(t, x)`."""
    refuse_foreign(value, name)
    if not callable(value) or (isinstance(value, Model) and not isinstance(value, Potential)):
        raise TypeError(
            f"{name} must be a potential, such as potentials.milky_way(name) or a function of "
            f"(t, x), not {type(value).__name__}"
        )


def is_infinite(x: Array) -> Array:
    """For each position, whether it is at infinity. One that holds NaN is not."""
    return total(abs(x[..., i]) for i in range(x.shape[-1])) == jnp.inf


def zero_at_infinity(formula: Callable[..., Array]) -> Callable[..., Array]:
    """Give Φ(t, x, ...) and all its derivatives their limit, where the formula has 0 × ∞."""

    @functools.wraps(formula)
    def potential(t: Any, x: Array, **parameters: Any) -> Array:
        is_far = is_infinite(x)
        return jnp.where(is_far, 0, formula(t, jnp.where(is_far[..., None], 1, x), **parameters))

    return potential


def with_gradient(formula: Callable[..., Depth]) -> Callable[..., Array]:
    """Φ(t, x, ...) from a `formula(x, ...)` that gives Φ and its slopes.

    Written out, the gradient takes half the roots and divisions that JAX's own does. Derivatives by
    the parameters are those of Φ, and higher ones are those of the gradient. At infinity all are 0.
    """

    @zero_at_infinity
    def depth(t: Any, x: Array, **parameters: Array) -> Array:
        return formula(x, **parameters)[0]

    def slopes(x: Array, parameters: dict[str, Array]) -> Array:
        _, in_plane, upright = formula(x, **parameters)
        is_z = (jnp.arange(x.shape[-1]) == 2).reshape(*[1] * in_plane.ndim, -1)
        return jnp.where(is_z, upright[..., None], in_plane[..., None]) * x

    @jax.custom_jvp
    def gradient(x: Array, parameters: dict[str, Array]) -> Array:
        return jnp.where(is_infinite(x)[..., None], 0, slopes(x, parameters))

    # Only derivatives of the force need a finite stand-in for x, so that a plain run is spared it.
    @functools.partial(gradient.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        is_far = is_infinite(primals[0])[..., None]
        moving, dots = Moving.of(primals, tangents)
        return moving.jvp(
            lambda at: jnp.where(is_far, 0, slopes(jnp.where(is_far, 1, at[0]), at[1])), dots
        )

    @jax.custom_jvp
    def value(x: Array, parameters: dict[str, Array]) -> Array:
        return depth(None, x, **parameters)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (x, parameters), (dx, changes) = primals, tangents
        parts = [] if isinstance(dx, SymbolicZero) else [dot(gradient(x, parameters), dx)]
        moving, dots = Moving.of(parameters, changes)
        if dots:
            parts.append(moving.jvp(lambda at: depth(None, x, **at), dots)[1])
        return depth(None, x, **parameters), total(parts)

    @functools.wraps(formula)
    def potential(t: Any, x: Array, **parameters: Array) -> Array:
        return value(x, parameters)

    return potential


def cylindrical(x: Array) -> tuple[Array, Array]:
    """R² and z². R itself has no derivative on the z axis."""
    plane = x[..., 0] ** 2 + x[..., 1] ** 2
    return plane, x[..., 2] ** 2 if x.shape[-1] == 3 else jnp.zeros_like(plane)


def over(numerator: Array, *factors: Array) -> Array:
    """The quotient, by one division in float64. In float32 a product of lengths may overflow."""
    if numerator.dtype == jnp.float64:
        return numerator / functools.reduce(jnp.multiply, factors)
    return functools.reduce(jnp.multiply, (1 / factor for factor in factors), numerator)
