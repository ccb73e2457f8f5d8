"""The user's model as a traced map between flat vectors, and its compiled derivatives."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.arrays import as_arrays
from jaxsplit.fitting.layout import ParameterLayout
from jaxsplit.tracing.compiling import compiled
from jaxsplit.tracing.program import Program
from jaxsplit.trees import PyTree, pytree, static

_PROBES = 8
_COLUMNS_AT_ONCE = 256
_BACKWARD_ONLY: weakref.WeakSet[Program] = weakref.WeakSet()


@pytree
class FlatModel:
    """Maps all parameters, as one vector, to all predictions, as one real vector.

    Compiled code is keyed by the traced program, and so it never fits a model that has changed.
    """

    program: Program = static()
    layout: ParameterLayout = static()
    arguments: list[Any]

    def __call__(self, flat: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(self.program(self.arguments, self.layout.unravel(flat)))
        return jnp.concatenate([part.ravel() for part in real_parts(leaves, leaves)])


class CostlyModel(NamedTuple):
    """A model of one vector that brings its own exact Jacobian, and that JAX does not trace.

    Attributes:
        evaluate: Gives `size` predictions and their Jacobian, in NumPy.
        nearness: The fit ends as soon as the minimum is within so many error bars.
    """

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    size: int
    nearness: float

    def __call__(self, flat: Any) -> Any:
        return self.evaluate(flat)[0]


def real_parts(arrays: list[Any], like: list[Any]) -> list[Any]:
    """Each array, or its real and imaginary parts where its partner in `like` is complex."""
    return [
        part
        for array, partner in zip(arrays, like, strict=True)
        for part in ((array.real, array.imag) if np.iscomplexobj(partner) else (array,))
    ]


def trace(model: Callable[[PyTree], PyTree], layout: ParameterLayout) -> tuple[Any, PyTree]:
    """Trace `model` as it is now. Also returns the shapes and dtypes of what it predicts."""
    if isinstance(model, CostlyModel):
        return model, jax.ShapeDtypeStruct((model.size,), layout.dtypes[0])
    if not callable(model):
        raise TypeError("model must be a function of the parameters: fit(model, guess, data)")
    bound = model if isinstance(model, jax.tree_util.Partial) else jax.tree_util.Partial(model)
    bound = jax.tree.map(lambda leaf: as_arrays(leaf, "an argument of the model"), bound)
    shapes = map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)
    try:
        program = Program(_predicted, bound, layout.structure.unflatten(shapes), derivatives=1)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot differentiate this model: write it with jax.numpy in place of numpy and "
            "math, and with jnp.where in place of an `if` on a parameter"
        ) from error
    return FlatModel(program, layout, jax.tree.leaves(bound)), program.result


def _predicted(model: Callable[[PyTree], PyTree], params: PyTree) -> PyTree:
    return as_arrays(model(params), "the model's result")


@compiled
def _forward_jacobian(model: FlatModel, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    def column(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(model, (flat,), (jax.nn.one_hot(index, flat.size, dtype=flat.dtype),))

    indices = jnp.arange(flat.size)
    if flat.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(column, out_axes=(None, 1))(indices)
    values, columns = jax.lax.map(column, indices, batch_size=_COLUMNS_AT_ONCE)
    return values[0], columns.T


@compiled
def _backward_jacobian(model: FlatModel, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    return model(flat), jax.jacrev(model)(flat)


def value_and_jacobian(model: FlatModel | CostlyModel, flat: Any) -> tuple[Any, Any]:
    """One program gives both, because compiling often costs more than the whole fit."""
    if isinstance(model, CostlyModel):
        return model.evaluate(flat)
    if model.program not in _BACKWARD_ONLY:
        try:
            return _forward_jacobian(model, flat)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            _BACKWARD_ONLY.add(model.program)
    return _backward_jacobian(model, flat)


@compiled
def value_and_slopes(
    model: FlatModel, flat: jax.Array, data: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The prediction, Jᵀr, and Jᵀz for a few random z, whose squares estimate diag(JᵀJ)."""
    value, pull_back = jax.vjp(model, flat)
    residuals = weighted_residuals(value, data, weights)
    probes = np.random.default_rng(0).standard_normal((_PROBES, value.size)).astype(value.dtype)
    covectors = jnp.vstack([residuals, probes]) * weights
    (slopes,) = jax.lax.map(pull_back, covectors.astype(value.dtype))
    return value, slopes[0], slopes[1:]


def weighted_residuals(value: jax.Array, data: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.where(weights > 0, value - data, 0) * weights
