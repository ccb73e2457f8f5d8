"""A JAX primitive for a loop that has its own layout and its own derivatives.

Reverse mode cannot pass a loop of unknown length, `custom_vjp` would break forward mode, and
`vmap` puts the batch first, which XLA runs six times slower. So a loop is one opaque operation, a
`Routine`. Under `vmap` it takes the batch as lanes, a last axis on its operands. `differentiation`
has its derivatives, and `backends` its lowerings.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.loops import Form, in_form, varying
from jaxsplit.tracing.passes.lanes import with_lanes
from jaxsplit.trees import PyTree


class Operands(NamedTuple):
    """What a routine is given."""

    shared: PyTree  # has lanes only where they differ, so that one clock can serve them all
    own: PyTree  # always has the lanes
    linear: PyTree = None  # the tangents or cotangents of a routine that is a derivative


class Lanes(NamedTuple):
    """How a routine is being run."""

    shape: tuple[int, ...]  # () for one orbit
    on_cpu: bool
    present: Operands  # for each leaf, whether it has the lanes


@dataclasses.dataclass(frozen=True)
class Slot:
    """The type of one lane of an operand or a result."""

    shape: tuple[int, ...]
    dtype: Any


def slots_of(tree: PyTree) -> PyTree:
    """The slots that the leaves of `tree` fit."""
    return jax.tree.map(lambda leaf: Slot(jnp.shape(leaf), jax.typeof(leaf).dtype), tree)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Routine:
    """`run(lanes, operands) -> results`, with the slots of both.

    Attributes:
        size: How many numbers a step works on in one lane; `None` if it is no loop of steps.
        jvp: `jvp(routine, moving, tangents)` gives the results and their tangents.
        transposed: For a linear routine, the one that maps cotangents the other way.
        name: Printed in programs. It tells apart routines that differ only in their derivatives.
    """

    run: Callable[[Lanes, Operands], PyTree]
    operands: Operands
    results: PyTree
    size: int | None
    jvp: Callable[..., tuple[PyTree, PyTree]] | None = None
    transposed: Callable[[], "Routine"] | None = None
    name: str = "loop"

    def __call__(self, operands: Operands) -> PyTree:
        lanes = self.lanes(jax.tree.leaves(operands))
        spread = _spread(operands, self.operands, lanes)._replace(shared=operands.shared)
        results = routine_p.bind(*jax.tree.leaves(varying(spread)), routine=self)
        return jax.tree.structure(self.results).unflatten(results)

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def slots(self) -> list[Slot]:
        """The slots of the operands, in the primitive's order."""
        return jax.tree.leaves(self.operands)

    def unflatten(self, leaves: Sequence[Any]) -> Operands:
        """The record for the primitive's flat operands."""
        return jax.tree.structure(self.operands).unflatten(leaves)

    def laned(self, leaves: Sequence[Any]) -> list[bool]:
        """Which of the flat operands have lanes."""
        pairs = zip(leaves, self.slots, strict=True)
        return [len(getattr(leaf, "shape", ())) > len(slot.shape) for leaf, slot in pairs]

    def lanes(self, leaves: Sequence[Any]) -> tuple[int, ...]:
        """`(width,)` if any of the flat operands has lanes, otherwise `()`."""
        pairs = zip(leaves, self.laned(leaves), strict=True)
        return next((leaf.shape[-1:] for leaf, has_lanes in pairs if has_lanes), ())

    def as_jaxpr(self, types: Sequence[Any]) -> Any:
        """The loop as an accelerator has it, for flat operands of these types."""
        return jax.make_jaxpr(functools.partial(run_whole, routine=self))(*types)

    def run_flat(self, on_cpu: bool, leaves: Sequence[Any]) -> PyTree:
        """The results of the loop itself, each with the lanes."""
        lanes = Lanes(self.lanes(leaves), on_cpu, self.unflatten(self.laned(leaves)))
        return _spread(self.run(lanes, self.unflatten(leaves)), self.results, lanes.shape)


def _spread(tree: PyTree, slots: PyTree, lanes: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf, slot: with_lanes(leaf, slot.shape, lanes), tree, slots)


def stacked(routine: Routine, count: int) -> Routine:
    """The routine for `count` sets of its linear operands, along a new first axis."""

    def stack(slots: PyTree) -> PyTree:
        return jax.tree.map(lambda slot: Slot((count, *slot.shape), slot.dtype), slots)

    def run(lanes: Lanes, operands: Operands) -> PyTree:
        return jax.vmap(lambda one: routine.run(lanes, operands._replace(linear=one)))(
            operands.linear
        )

    transposed = routine.transposed
    return dataclasses.replace(
        routine,
        run=run,
        operands=routine.operands._replace(linear=stack(routine.operands.linear)),
        results=stack(routine.results),
        size=routine.size and routine.size * count,
        transposed=transposed and (lambda: stacked(transposed(), count)),
    )


@own_settings()
def run_whole(*leaves: Any, routine: Routine, on_cpu: bool = False) -> list[Any]:
    """The routine as XLA runs it: all lanes at once."""
    return jax.tree.leaves(routine.run_flat(on_cpu, leaves))


_for_one_orbit: weakref.WeakKeyDictionary[Routine, Any] = weakref.WeakKeyDictionary()


def for_one_orbit(routine: Routine, is_alone: bool = False) -> Any:
    """The routine's jaxpr for native code."""
    traced = _for_one_orbit.setdefault(routine, {})
    if is_alone not in traced:
        types = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in routine.slots]
        with in_form(Form(is_native=True, is_alone=is_alone)):
            run = functools.partial(run_whole, routine=routine, on_cpu=True)
            traced[is_alone] = jax.make_jaxpr(lambda leaves: run(*varying(leaves)))(types)
    return traced[is_alone]


def _result_types(*leaves: Any, routine: Routine) -> list[Any]:
    lanes, blank = routine.lanes(leaves), leaves[0]
    sharding = blank.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        blank.update(shape=slot.shape + lanes, dtype=slot.dtype, weak_type=False, sharding=sharding)
        for slot in jax.tree.leaves(routine.results)
    ]


def _as_lanes(leaf: Any, axis: int | None, slot: Slot, count: int, inner: tuple[int, ...]) -> Any:
    """A `vmap`'s axis of length `count`, and any `inner` lanes, as one last axis."""
    rank, is_batched = len(slot.shape), axis is not None
    has_inner = jnp.ndim(leaf) > rank + is_batched
    if not is_batched and not has_inner:
        return leaf
    leaf = leaf if axis is None else jnp.moveaxis(leaf, axis, rank)
    kept = [*range(rank), *[rank] * is_batched, *[rank + 1] * has_inner]
    full = lax.broadcast_in_dim(leaf, (*slot.shape, count, *inner), kept)
    return full.reshape(*slot.shape, count * math.prod(inner))


@own_settings()
def _batch(leaves: Sequence[Any], axes: Sequence[Any], *, routine: Routine) -> tuple[Any, Any]:
    pairs = list(zip(leaves, axes, strict=True))
    count = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    slots = jax.tree.leaves(routine.results)
    batched = routine.unflatten([axis is not None for axis in axes])
    if not any(jax.tree.leaves((batched.shared, batched.own))):
        # A Jacobian: many tangents or cotangents share one trajectory.
        linear = routine.unflatten([_in_front(leaf, axis, count) for leaf, axis in pairs])
        operands = routine.unflatten(leaves)._replace(linear=linear.linear)
        return jax.tree.leaves(stacked(routine, count)(operands)), [0] * len(slots)

    inner = routine.lanes([a if axis is None else _without(a, axis) for a, axis in pairs])
    merged = [_as_lanes(*p, s, count, inner) for p, s in zip(pairs, routine.slots, strict=True)]
    results = jax.tree.leaves(routine(routine.unflatten(merged)))
    split = [a.reshape(*s.shape, count, *inner) for a, s in zip(results, slots, strict=True)]
    return split, [len(slot.shape) for slot in slots]


def _in_front(leaf: Any, axis: int | None, count: int) -> Any:
    return lax.broadcast(leaf, (count,)) if axis is None else jnp.moveaxis(leaf, axis, 0)


def _without(leaf: Any, axis: int) -> Slot:
    return Slot(leaf.shape[:axis] + leaf.shape[axis + 1 :], leaf.dtype)


routine_p = Primitive("jaxsplit_loop")
routine_p.multiple_results = True
routine_p.def_impl(functools.partial(run_whole, on_cpu=True))
routine_p.def_abstract_eval(_result_types)
batching.primitive_batchers[routine_p] = _batch
