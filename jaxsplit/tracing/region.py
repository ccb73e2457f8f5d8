"""A JAX primitive for a whole run, so that a back end gets its start, loop and end in one piece.

A region means no more than its jaxpr, which is for one orbit. `vmap` only notes a batch beside
that. Its derivatives are regions too: one for the values, and a linear one or its transpose.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.jaxprs import dependencies, trace, without_constants
from jaxsplit.trees import PyTree

Axes = tuple[int, ...]


class Batch(NamedTuple):
    """The shape of a batch, and which of its axes each input and output has before its own."""

    shape: tuple[int, ...]
    inputs: tuple[Axes, ...]
    outputs: tuple[Axes, ...]

    @property
    def orbits(self) -> int:
        """How many it has."""
        return math.prod(self.shape)

    def lengths(self, axes: Axes) -> tuple[int, ...]:
        """Those of some of its axes."""
        return tuple(self.shape[axis] for axis in axes)


def as_region(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`."""
    jaxpr, structure = trace(function, *args)
    operands = jax.tree.leaves(args)
    if jaxpr.effects or any(aval.mat.varying for aval in jaxpr.out_avals):
        return structure.unflatten(jaxpr_as_fun(jaxpr)(*operands))
    if any(isinstance(value, jax.core.Tracer) for value in jaxpr.consts):
        evaluate = functools.partial(jax.core.eval_jaxpr, without_constants(jaxpr))
        jaxpr, operands = (
            jax.make_jaxpr(lambda constants, rest: evaluate(constants, *rest))(
                jaxpr.consts, operands
            ),
            [*jaxpr.consts, *operands],
        )
    batch = Batch((), ((),) * len(operands), ((),) * len(jaxpr.out_avals))
    return structure.unflatten(region_p.bind(*operands, jaxpr=jaxpr, batch=batch))


@own_settings()
def written_out(*operands: Any, jaxpr: Any, batch: Batch) -> list[Any]:
    """The region as the operations that it stands for."""
    function = jaxpr_as_fun(jaxpr)
    for axis in reversed(range(len(batch.shape))):
        in_axes = tuple(0 if axis in axes else None for axes in batch.inputs)
        function = jax.vmap(function, in_axes, axis_size=batch.shape[axis])

    def own_part(result: Any, axes: Axes) -> Any:
        for axis in reversed(range(len(batch.shape))):
            if axis not in axes:
                result = lax.index_in_dim(result, 0, axis, keepdims=False)
        return result

    return list(map(own_part, function(*operands), batch.outputs))


def _result_types(*operands: Any, jaxpr: Any, batch: Batch) -> list[Any]:
    def with_axes(aval: Any, axes: Axes) -> Any:
        spec = jax.sharding.PartitionSpec(*[None] * len(axes), *aval.sharding.spec)
        return aval.update(
            shape=batch.lengths(axes) + aval.shape, sharding=aval.sharding.update(spec=spec)
        )

    return list(map(with_axes, jaxpr.out_avals, batch.outputs))


def _batched(operands: Sequence[Any], places: Sequence[Any], *, jaxpr: Any, batch: Batch) -> Any:
    pairs = list(zip(operands, places, strict=True))
    length = next(a.shape[place] for a, place in pairs if place is not None)
    is_mapped = [place is not None for place in places]
    results_mapped = [bool(found) or not length for found in dependencies(jaxpr, is_mapped)]

    def shifted(axes: Axes, has_new: bool) -> Axes:
        return (0,) * has_new + tuple(axis + 1 for axis in axes)

    inputs = tuple(map(shifted, batch.inputs, is_mapped))
    batch = Batch(
        (length, *batch.shape), inputs, tuple(map(shifted, batch.outputs, results_mapped))
    )
    operands = [a if place is None else jnp.moveaxis(a, place, 0) for a, place in pairs]
    results = region_p.bind(*operands, jaxpr=jaxpr, batch=batch)
    return results, [0 if is_mapped else None for is_mapped in results_mapped]


_derived: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _kept_with_jaxpr(derive: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(derive)
    def cached(jaxpr: Any, *choices: Axes) -> Any:
        known, key = _derived.setdefault(jaxpr, {}), (derive, choices)
        if key not in known:
            with own_settings():
                known[key] = derive(jaxpr, *choices)
        return known[key]

    return cached


def _of_some(jaxpr: Any, inputs: Sequence[Any], places: Axes) -> Callable[..., list[Any]]:
    """The jaxpr as a function of its inputs at these places."""

    def function(*values: Any) -> list[Any]:
        given = dict(zip(places, values, strict=True))
        return jaxpr_as_fun(jaxpr)(*(given.get(i, a) for i, a in enumerate(inputs)))

    return function


class _Linearized(NamedTuple):
    """A jaxpr in two parts.

    Attributes:
        forward: Gives the results, and then further values.
        linear: From the `residuals` and the tangents, gives those of the results `moved`.
        residuals: Places among the inputs and outputs of `forward`.
        moved: Places among the results; −1 for a tangent that is zero.
    """

    forward: Any
    linear: Any
    residuals: list[int]
    moved: list[int]


@_kept_with_jaxpr
def _linearized(jaxpr: Any, moving: Axes) -> _Linearized:
    inexact = [
        i for i, aval in enumerate(jaxpr.out_avals) if jnp.issubdtype(aval.dtype, jnp.inexact)
    ]
    found: list[Any] = []

    def forward(*inputs: Any) -> list[Any]:
        def function(*values: Any) -> tuple[list[Any], list[Any]]:
            results = _of_some(jaxpr, inputs, moving)(*values)
            return [results[i] for i in inexact], results

        _, push, results = jax.linearize(function, *(inputs[i] for i in moving), has_aux=True)
        leaves, structure = jax.tree.flatten(push)
        traced = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)}
        known = {id(value) for value in (*inputs, *results)}
        outputs = [*results, *(leaf for key, leaf in traced.items() if key not in known)]
        place = {id(value): i for i, value in enumerate((*inputs, *outputs))}
        numbers = {key: n for n, key in enumerate(traced)}
        sources = [(numbers[id(a)], None) if id(a) in numbers else (None, a) for a in leaves]
        found[:] = structure, sources, [place[key] for key in traced]
        return outputs

    values = jax.make_jaxpr(forward)(*jaxpr.in_avals)
    structure, sources, residuals = found

    def linear(given: list[Any], tangents: list[Any]) -> list[Any]:
        return structure.unflatten(a if n is None else given[n] for n, a in sources)(*tangents)

    avals = [*values.in_avals, *values.out_avals]
    whole = jax.make_jaxpr(linear)([avals[i] for i in residuals], [avals[i] for i in moving])
    is_moved = dependencies(whole, [False] * len(residuals) + [True] * len(moving))
    return _Linearized(
        values, whole, residuals, [i if m else -1 for i, m in zip(inexact, is_moved, strict=True)]
    )


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any, batch: Batch) -> Any:
    moving = tuple(
        i
        for i, (dot, aval) in enumerate(zip(tangents, jaxpr.in_avals, strict=True))
        if type(dot) is not ad.Zero and jnp.issubdtype(aval.dtype, jnp.inexact)
    )
    forward, linear, residuals, moved = _linearized(jaxpr, moving)
    count, bits = len(batch.outputs), [sum(1 << axis for axis in axes) for axes in batch.inputs]
    further = tuple(
        tuple(axis for axis in range(len(batch.shape)) if found >> axis & 1)
        for found in dependencies(forward, bits)[count:]
    )
    outputs = region_p.bind(
        *operands, jaxpr=forward, batch=batch._replace(outputs=batch.outputs + further)
    )
    values, axes = [*operands, *outputs], batch.inputs + batch.outputs + further
    dots = region_p.bind(
        *(values[i] for i in residuals),
        *(tangents[i] for i in moving),
        jaxpr=linear,
        batch=Batch(
            batch.shape,
            tuple(axes[i] for i in (*residuals, *moving)),
            tuple(batch.outputs[i] if i >= 0 else () for i in moved),
        ),
    )
    by_place = dict(zip(moved, dots, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in outputs[:count])
    return outputs[:count], [by_place.get(i, zero) for i, zero in enumerate(zeros)]


@_kept_with_jaxpr
def _transposed(jaxpr: Any, linear: Axes, used: Axes) -> Any:
    def pull(inputs: list[Any], cotangents: list[Any]) -> Any:
        def function(*values: Any) -> list[Any]:
            results = _of_some(jaxpr, inputs, linear)(*values)
            return [results[i] for i in used]

        return jax.linear_transpose(function, *(jaxpr.in_avals[i] for i in linear))(cotangents)

    fixed = [None if i in linear else aval for i, aval in enumerate(jaxpr.in_avals)]
    return jax.make_jaxpr(pull)(fixed, [jaxpr.out_avals[i] for i in used])


@own_settings()
def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any, batch: Batch) -> list[Any]:
    linear = tuple(i for i, a in enumerate(operands) if ad.is_undefined_primal(a))
    used = tuple(i for i, ct in enumerate(cotangents) if type(ct) is not ad.Zero)
    fixed, every = (
        [i for i in range(len(operands)) if i not in linear],
        tuple(range(len(batch.shape))),
    )
    if not used:
        return [None] * len(operands)

    def for_each_orbit(ct: Any, axes: Axes) -> Any:
        """That of a result which several orbits share goes to the first of them."""
        ct = lax.expand_dims(ct, [axis for axis in every if axis not in axes])
        missing = [
            (0, n - own)
            for n, own in zip(batch.shape + ct.shape[len(every) :], ct.shape, strict=True)
        ]
        return ct if axes == every else jnp.pad(ct, missing)

    pulled = region_p.bind(
        *(operands[i] for i in fixed),
        *(for_each_orbit(cotangents[i], batch.outputs[i]) for i in used),
        jaxpr=_transposed(jaxpr, linear, used),
        batch=Batch(
            batch.shape,
            (*(batch.inputs[i] for i in fixed), *[every] * len(used)),
            (every,) * len(linear),
        ),
    )
    results: list[Any] = [None] * len(operands)
    for i, ct in zip(linear, pulled, strict=True):
        shared = tuple(axis for axis in every if axis not in batch.inputs[i])
        results[i] = lax.reduce_sum(ct, shared) if shared else ct
    return results


region_p = Primitive("jaxsplit_region")
region_p.multiple_results = True
# Operations that JAX defines by others are expanded when the region is lowered, and not before.
region_p.is_high = lambda *avals, **params: False  # type: ignore[method-assign]
region_p.def_impl(written_out)
region_p.def_abstract_eval(_result_types)
mlir.register_lowering(region_p, mlir.lower_fun(written_out, multiple_results=True))
batching.primitive_batchers[region_p] = _batched
ad.primitive_jvps[region_p] = _jvp
ad.primitive_transposes[region_p] = _transpose
