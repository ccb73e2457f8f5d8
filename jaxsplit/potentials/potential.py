"""The class of potentials, and the tools that their formulas share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsplit.arrays import as_array, as_float_array, as_floats, dot, guarded, safe_sqrt
from jaxsplit.astropy_units import require_one_system
from jaxsplit.backends.lowering import in_one_piece
from jaxsplit.models import Model, refuse_foreign
from jaxsplit.potentials.centres import components_of, motions_of, weights_of_centres
from jaxsplit.tracing.compiling import compiled
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.jaxprs import pruned
from jaxsplit.trees import total

Depth = tuple[Array, Array, Array]  # Φ, (∂Φ/∂R) / R and (∂Φ/∂z) / z

_USAGE = "potential(t, x)"
_RING = 32  # points, over which a pull is averaged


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
        return self._evaluate(t, {"x": _positions(x)})

    def density(self, t: Any, x: Any) -> Array:
        """G times the density, from Poisson's equation. It takes t and x as the potential does.

        Examples:
            >>> print(js.potentials.plummer(4 * jnp.pi, 1.0).density(0.0, [0, 0, 0]).round(9))
            3.0
        """
        require_one_system({"t": t, "x": x, **self._parameters})
        (x,) = as_floats(x=_positions(x))
        return _density(Function.of(_USAGE, self), jnp.asarray(as_float_array(t, "t"), x.dtype), x)

    def circular_speed(self, R: Any, t: Any = 0.0) -> Array:
        """√(R ∂Φ/∂R) in the plane z = 0, from the mean pull on a ring about the centre.

        That is the centre from which `orbits.extent` measures. An outward pull gives NaN.

        Examples:
            >>> print(js.potentials.point_mass(4.0).circular_speed([1.0, 4.0]).round(9))
            [2. 1.]
        """
        require_one_system({"t": t, "R": R, **self._parameters})
        (R,) = as_floats(R=R)
        R = guarded(R, lambda R: ~(R < 0), "R must be 0 or more", R)
        t = jnp.asarray(as_float_array(t, "t"), R.dtype)
        return _circular_speed(Function.of(_USAGE, self), t, R)


def _positions(x: Any) -> Any:
    x = as_array(x, "x")
    if x.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"a potential needs x of shape (..., 3) or (..., 2), not {x.shape}")
    return x


def in_space(x: Array) -> Array:
    """Positions in the plane with their z of 0; others as they are."""
    return x if x.shape[-1] == 3 else jnp.concatenate([x, jnp.zeros_like(x[..., :1])], -1)


def on_rows(function: Callable[[Any, Array], Any], t: Any, x: Array) -> Any:
    """`function(t, x)` for each position, and each time if there are many. It need take one."""
    if not jnp.ndim(t):
        return function(t, x) if x.ndim == 1 else jax.vmap(lambda x: on_rows(function, t, x))(x)
    shape = jnp.broadcast_shapes(t.shape, x.shape[:-1])
    rows = jnp.broadcast_to(t, shape), jnp.broadcast_to(x, (*shape, x.shape[-1]))
    return jax.vmap(functools.partial(on_rows, function))(*rows)


def gradient_of(potential: Callable[..., Array], t: Any, x: Array) -> Callable[[Array], Array]:
    """∇Φ at this time, for positions like x. It is traced once, and without Φ itself."""
    return pruned(jax.grad(lambda x: potential(t, x)), x)


def laplacian_and_gradient(gradient: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """∇²Φ, which is 4πGρ, and ∇Φ, at one position in three dimensions."""
    hessian, slope = jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)
    return hessian[0, 0] + hessian[1, 1] + hessian[2, 2], slope


@compiled
def _density(potential: Function, t: Array, x: Array) -> Array:
    def laplacian(t: Array, x: Array) -> Array:
        return laplacian_and_gradient(gradient_of(potential, t, x), x)[0]

    return on_rows(laplacian, t, in_space(x)) / (4 * np.pi)


@compiled
def _circular_speed(potential: Function, t: Array, R: Array) -> Array:
    components, turns = components_of(potential.callee), 2j * np.pi * np.arange(_RING) / _RING
    ring = np.stack([np.exp(turns).real, np.exp(turns).imag, np.zeros(_RING)], 1).astype(R.dtype)

    def one(t: Array, R: Array) -> Array:
        arms, places = R * ring, motions_of(components, t, ring[0])[0]
        centre = places[0]
        if len(components) > 1:
            centre = weights_of_centres(components, t, centre + arms[0]) @ places
        # As native code, a long formula compiles several times as fast.
        gradient = functools.partial(in_one_piece, jax.grad(lambda x: potential(t, x)), centre)
        return safe_sqrt(jnp.mean(dot(arms, jax.vmap(gradient)(centre + arms))))

    return on_rows(one, t, R[..., None])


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
