"""The user's model as a traced map between flat vectors, and its compiled derivatives."""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsplit.fitting.layout import ParameterLayout
from jaxsplit.state import PyTree, lists_as_arrays

_PROBES = 8
_COLUMNS_AT_ONCE = 256
_BACKWARD_ONLY: "weakref.WeakSet[_ModelProgram]" = weakref.WeakSet()


@dataclasses.dataclass(frozen=True)
class _ModelProgram:
    """Equal for one function that traced to the same operations on the same numbers.

    JAX's own cache looks at the function alone, so it would go on fitting the old model after
    a variable that the model reads has changed.
    """

    function_id: int
    fingerprint: bytes
    layout: ParameterLayout
    function: Any = dataclasses.field(compare=False)  # Held so that its id is not used again.
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatModel:
    """Maps all parameters, as one vector, to all predictions, as one real vector."""

    program: _ModelProgram = dataclasses.field(metadata={"static": True})
    arguments: list[Any]

    def __call__(self, flat: jax.Array) -> jax.Array:
        params = jax.tree.leaves(self.program.layout.unravel(flat))
        leaves = core.jaxpr_as_fun(self.program.jaxpr)(*self.arguments, *params)
        return jnp.concatenate([part.ravel() for part in real_parts(leaves, leaves)])


def real_parts(arrays: list[Any], like: list[Any]) -> list[Any]:
    """Each array, or its real and imaginary parts where its partner in `like` is complex."""
    return [
        part
        for array, partner in zip(arrays, like, strict=True)
        for part in ((array.real, array.imag) if np.iscomplexobj(partner) else (array,))
    ]


def _fingerprint(closed: Any) -> bytes:
    digest = hashlib.sha256(str(closed.jaxpr).encode())
    # The printed form leaves out the contents of arrays.
    constants, pending = list(closed.consts), [closed.jaxpr]
    while pending:
        jaxpr = pending.pop()
        atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        constants += [atom.val for atom in atoms if isinstance(atom, core.Literal)]
        for inner in jax.tree.leaves([eqn.params for eqn in jaxpr.eqns]):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                constants += getattr(inner, "consts", [])
                pending.append(getattr(inner, "jaxpr", inner))
    for constant in constants:
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


def trace(model: Callable[[PyTree], PyTree], layout: ParameterLayout) -> tuple[FlatModel, PyTree]:
    """Trace `model` as it is now. Also returns the shapes and dtypes of what it predicts."""
    if not callable(model):
        raise TypeError("model must be a function of the parameters: fit(model, guess, data)")
    bound = model if isinstance(model, jax.tree_util.Partial) else jax.tree_util.Partial(model)
    shapes = map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)
    try:
        closed, predicted = jax.make_jaxpr(
            lambda function, params: lists_as_arrays(function(params)), return_shape=True
        )(bound, layout.structure.unflatten(shapes))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot differentiate this model: write it with jax.numpy in place of numpy and "
            "math, and with jnp.where in place of an `if` on a parameter"
        ) from error
    function = getattr(model, "func" if bound is model else "__func__", model)
    program = _ModelProgram(id(function), _fingerprint(closed), layout, function, closed)
    return FlatModel(program, jax.tree.leaves(bound)), predicted


@jax.jit
def _forward_jacobian(model: FlatModel, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    def column(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(model, (flat,), (jax.nn.one_hot(index, flat.size, dtype=flat.dtype),))

    indices = jnp.arange(flat.size)
    if flat.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(column, out_axes=(None, 1))(indices)
    values, columns = jax.lax.map(column, indices, batch_size=_COLUMNS_AT_ONCE)
    return values[0], columns.T


@jax.jit
def _backward_jacobian(model: FlatModel, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    return model(flat), jax.jacrev(model)(flat)


def value_and_jacobian(model: FlatModel, flat: Any) -> tuple[jax.Array, jax.Array]:
    """One program gives both, because compiling often costs more than the whole fit."""
    if model.program not in _BACKWARD_ONLY:
        try:
            return _forward_jacobian(model, flat)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            _BACKWARD_ONLY.add(model.program)
    return _backward_jacobian(model, flat)


@jax.jit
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
