"""The derivatives of a `Routine`. There are three kinds, and each is a function below.

A routine may stand for an equivalent function that JAX can differentiate. It may have a tangent
routine, which is linear, and whose transpose is its adjoint routine. And those two, being plain
loops, have forward derivatives of their own, which give second derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.interpreters import ad

from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.passes.lanes import with_lanes
from jaxsplit.tracing.routine import Lanes, Operands, Routine, routine_p, slots_of
from jaxsplit.trees import PyTree, zeros_like
from jaxsplit.warn import warn


class Moving(NamedTuple):
    """A pytree, and those of its leaves that have tangents, by their places in its flat order."""

    tree: PyTree
    places: tuple[int, ...]

    @classmethod
    def of(cls, primals: PyTree, tangents: PyTree) -> tuple["Moving", list[Any]]:
        """From the arguments of a rule with symbolic zeros. Also gives the other tangents."""
        leaves = jax.tree.leaves(tangents)
        dots = {
            i: a for i, a in enumerate(leaves) if type(a) is not SymbolicZero and _is_inexact(a)
        }
        return cls(primals, tuple(dots)), list(dots.values())

    def jvp(self, function: Callable[[PyTree], Any], dots: Sequence[Any], **options: Any) -> Any:
        """`jax.jvp` of `function(tree)`, for these tangents of the leaves that move."""
        return jax.jvp(lambda a: function(self.replaced(a)), [self.values], [list(dots)], **options)

    @property
    def values(self) -> list[Any]:
        """The leaves that move."""
        leaves = jax.tree.leaves(self.tree)
        return [leaves[place] for place in self.places]

    def replaced(self, values: Sequence[Any]) -> PyTree:
        """The tree, with other values for the leaves that move."""
        leaves, structure = jax.tree.flatten(self.tree)
        changes = dict(zip(self.places, values, strict=True))
        return structure.unflatten(changes.get(i, leaf) for i, leaf in enumerate(leaves))

    def in_lanes(self, slots: PyTree, lanes: tuple[int, ...]) -> "Moving":
        """With the lanes on every leaf that moves, since each lane has a tangent of its own."""
        pairs = zip(self.values, Moving(slots, self.places).values, strict=True)
        return self._replace(tree=self.replaced([with_lanes(a, s.shape, lanes) for a, s in pairs]))


class Linearization(NamedTuple):
    """The point at which a loop from `start` to `end` is differentiated."""

    lanes: Lanes
    parameters: Moving
    start: PyTree
    end: PyTree


def call_with_equivalent(
    routine: Routine, equivalent: Callable[..., PyTree], *parts: Any
) -> PyTree:
    """Call `routine`. Its derivatives are those of `equivalent(shared, own)`, for one lane."""

    def jvp(routine: Routine, moving: Moving, tangents: list[Any]) -> tuple[PyTree, PyTree]:
        def flat(*leaves: Any) -> PyTree:
            return equivalent(*routine.unflatten(leaves)[:2])

        axes = [-1 if has else None for has in routine.laned(jax.tree.leaves(moving.tree))]
        function = jax.vmap(flat, axes, -1) if -1 in axes else flat
        return moving.jvp(lambda operands: function(*jax.tree.leaves(operands)), tangents)

    return dataclasses.replace(routine, jvp=jvp)(Operands(*parts))


def with_derivatives(
    parameters: PyTree,
    start: PyTree,
    end: PyTree,
    push: Callable[[Linearization, PyTree], PyTree],
    pull: Callable[[Linearization, PyTree], PyTree],
    size: int,
) -> PyTree:
    """`end`, which a loop has reached from `start`, given that loop's derivatives.

    `push(point, (parameters' tangents, start's tangent))` is the end's tangent, and
    `pull(point, end's cotangent)` its transpose. `size` counts the numbers that a step works on.
    """
    slots = slots_of(Operands(parameters, (start, end)))
    count = len(jax.tree.leaves(parameters))

    def linear_routines(places: tuple[int, ...]) -> Routine:
        def run(rule: Callable[..., PyTree], lanes: Lanes, operands: Operands) -> PyTree:
            moving = Moving(operands.shared, places).in_lanes(slots.shared, lanes.shape)
            return rule(Linearization(lanes, moving, *operands.own), operands.linear)

        def routine(rule: Any, inputs: PyTree, outputs: PyTree, transposed: Any) -> Routine:
            loop, operands = functools.partial(run, rule), slots._replace(linear=inputs)
            return Routine(loop, operands, outputs, 2 * size, None, transposed)

        inputs = Moving(slots.shared, places).values, slots.own[0]
        adjoint = routine(pull, slots.own[1], inputs, lambda: tangent)
        tangent: Routine = routine(push, inputs, slots.own[1], lambda: adjoint)
        return tangent

    def jvp(routine: Routine, moving: Moving, tangents: list[Any]) -> tuple[PyTree, PyTree]:
        parameters, (start, _), _ = operands = moving.tree
        end = routine(operands)
        places = tuple(place for place in moving.places if place < count)
        d_start = Moving(zeros_like(operands), moving.places).replaced(tangents)
        linear = tangents[: len(places)], d_start.own[0]
        return end, linear_routines(places)(Operands(parameters, (start, end), linear))

    def keep_end(lanes: Lanes, operands: Operands) -> PyTree:
        return operands.own[1]

    routine = Routine(keep_end, slots, slots.own[1], None, jvp=jvp)
    return routine(Operands(parameters, (start, jax.lax.stop_gradient(end))))


def mixture(like: jax.Array, lanes: tuple[int, ...], entrywise: bool) -> jax.Array:
    """Irregular numbers of the size of `like`: of each entry, or of the largest. 1 stands for 0."""
    shape = like.shape[: like.ndim - len(lanes)]
    places = jnp.arange(1, 1 + int(np.prod(shape)), dtype="float32")
    pattern = (1.5 + jnp.cos(2.4 * places)) * jnp.sign(jnp.sin(0.7 * places * places))
    largest = abs(like).max(tuple(range(len(shape))), initial=0)
    size = jnp.where(largest > 0, largest, 1)
    size = jnp.where(like != 0, abs(like), size) if entrywise else size
    return (pattern.reshape(shape + (1,) * len(lanes)) * size).astype(like.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_probe(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
    """`function(*args)`, and a probe: its tangent along a `mixture` of whatever is differentiated.

    The probe is zero when nothing is. It shows what a choice must resolve to serve derivatives.
    """
    result = function(*args)
    return result, zeros_like(result)


@functools.partial(with_probe.defjvp, symbolic_zeros=True)
@own_settings()
def _with_probe_jvp(function: Callable[..., PyTree], args: Any, tangents: Any) -> tuple[Any, Any]:
    moving, dots = Moving.of(args, tangents)
    result, linear = jax.linearize(lambda a: function(*moving.replaced(a)), moving.values)
    probe = linear([mixture(jax.lax.stop_gradient(a), (), True) for a in moving.values])
    probe = jax.tree.map(lambda a, b: b if _is_inexact(a) else jnp.zeros_like(a), result, probe)
    return (result, probe), (linear(dots), zero_from_primal(probe, symbolic_zeros=True))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def warning_when_differentiated(message: str, results: PyTree) -> PyTree:
    """`results`."""
    return results


@functools.partial(warning_when_differentiated.defjvp, symbolic_zeros=True)
def _warned(message: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    warn(message)
    return primals[0], tangents[0]


def _jvp_of_loop(routine: Routine, moving: Moving, tangents: list[Any]) -> tuple[PyTree, PyTree]:
    """The derivative of a routine that is itself a derivative. It has no transpose."""

    def run(lanes: Lanes, operands: Operands) -> PyTree:
        point = Moving(Operands(operands.shared, *operands.own), moving.places)
        point = point.in_lanes(routine.operands, lanes.shape)
        return point.jvp(
            lambda a: routine.run_flat(lanes.on_cpu, jax.tree.leaves(a)), operands.linear
        )[1]

    def regrouped(operands: Operands, linear: list[Any]) -> Operands:
        return Operands(operands.shared, (operands.own, operands.linear), linear)

    slots = regrouped(routine.operands, Moving(routine.operands, moving.places).values)
    derivative = Routine(run, slots, routine.results, routine.size and 2 * routine.size)
    return routine(moving.tree), derivative(regrouped(moving.tree, tangents))


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


@own_settings()
def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, routine: Routine) -> tuple[Any, Any]:
    pairs = enumerate(zip(tangents, routine.slots, strict=True))
    places = tuple(i for i, (dot, slot) in pairs if type(dot) is not ad.Zero and _is_inexact(slot))
    if places:
        moving = Moving(routine.unflatten(leaves), places)
        rule = routine.jvp or _jvp_of_loop
        results, dots = map(jax.tree.leaves, rule(routine, moving, [tangents[i] for i in places]))
    else:
        results = dots = jax.tree.leaves(routine(routine.unflatten(leaves)))
    return results, [
        dot if places and _is_inexact(result) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, dot in zip(results, dots, strict=True)
    ]


@own_settings()
def _transpose(cotangents: Sequence[Any], *leaves: Any, routine: Routine) -> list[Any]:
    if routine.transposed is None:
        raise NotImplementedError(
            "reverse mode cannot be taken of a derivative of integrate, as in grad(grad(f)): "
            "use jax.hessian(f), or jax.jacfwd of jax.grad(f)"
        )
    operands = routine.unflatten(leaves)
    incoming = jax.tree.structure(routine.results).unflatten(map(ad.instantiate_zeros, cotangents))
    outgoing = jax.tree.leaves(routine.transposed()(operands._replace(linear=incoming)))
    padded = [None] * (len(leaves) - len(outgoing)) + outgoing
    return [ct if ad.is_undefined_primal(a) else None for a, ct in zip(leaves, padded, strict=True)]


ad.primitive_jvps[routine_p] = _jvp
ad.primitive_transposes[routine_p] = _transpose
