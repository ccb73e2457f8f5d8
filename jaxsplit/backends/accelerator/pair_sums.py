"""Sums over all pairs of bodies, with no table of the pairs in memory.

XLA would put the r⁻³ of each pair in memory, rather than fuse it into the sums of three components.
Here each thread adds up a few pairs that are written out, which leaves nothing to reduce. The sum
is a primitive whose derivatives are such sums too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsplit.backends.accelerator.operations import chosen, entrywise
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.tracing.jaxprs import trace, without_constants
from jaxsplit.tracing.passes.work import work_of
from jaxsplit.trees import PyTree, part_of

_OPERATIONS, _MOST_IN_A_TURN = 400, 16  # for each thread, so that they outlast its traffic
_THREADS = 2**19  # with fewer targets, each has several threads for different sources

Rows = list[Any]
"""An array for each number that a body has, with the bodies along its last axis."""


def fused_sum(pair: Callable[..., jax.Array], targets: PyTree, sources: PyTree) -> jax.Array:
    """For each target, the sum of `pair(targets, source)`, as in `gravity.pairs`."""
    like = part_of(targets, np.s_[..., :1]), part_of(sources, np.s_[..., 0])
    traced, count = trace(pair, *like)[0], jax.tree.leaves(sources)[0].shape[-1]
    # What `pair` closes over comes with each source, so that it has its derivatives.
    captured = [
        jnp.broadcast_to(jnp.asarray(a)[..., None], (*np.shape(a), count)) for a in traced.consts
    ]

    def of_numbers(target: Rows, source: Rows) -> Rows:
        rest, shapes = iter(target + source), map(np.shape, jax.tree.leaves((like, traced.consts)))
        arrays = [jnp.array([next(rest) for _ in np.ndindex(s)]).reshape(s) for s in shapes]
        given = len(traced.in_avals)
        terms = jax.core.eval_jaxpr(without_constants(traced), arrays[given:], *arrays[:given])
        return list(terms[0].ravel())

    sums = _summed(of_numbers, _rows(targets), _rows((sources, captured)))
    return jnp.stack(sums).reshape(*traced.out_avals[0].shape[:-1], -1)


def _rows(bodies: PyTree) -> Rows:
    return [leaf[i] for leaf in jax.tree.leaves(bodies) for i in np.ndindex(leaf.shape[:-1])]


def _summed(pair: Callable[[PyTree, PyTree], Rows], targets: PyTree, sources: PyTree) -> Rows:
    """The sums of a function of one target's numbers and one source's."""
    rows, structure = jax.tree.flatten(loops.varying((targets, sources)))
    types = [jax.ShapeDtypeStruct((), row.dtype) for row in rows]
    jaxpr = jax.make_jaxpr(lambda numbers: pair(*structure.unflatten(numbers)))(types)
    return _sums_p.bind(*rows, pair=jaxpr, split=len(jax.tree.leaves(targets)))


@own_settings()
def _written_out(*rows: Any, pair: Any, split: int) -> Rows:
    targets, sources = rows[:split], rows[split:]
    (*batch, count), terms_of = sources[0].shape, entrywise(pair)
    if not targets[0].size:
        return [jnp.zeros(targets[0].shape, aval.dtype) for aval in pair.out_avals]
    in_a_turn = int(np.clip(_OPERATIONS / max(1, work_of(pair)), 2, _MOST_IN_A_TURN))
    threads = min(max(1, _THREADS // targets[0].size), math.ceil(count / in_a_turn))
    turns = math.ceil(count / threads / in_a_turn)
    threads = math.ceil(count / turns / in_a_turn)
    in_a_turn, width = math.ceil(count / turns / threads), targets[0].shape[-1]
    targets = tuple(jnp.tile(row, threads) for row in targets)

    def add(sums: Rows, first: Any) -> tuple[Rows, None]:
        for j in range(in_a_turn):
            # Each thread looks its source up. XLA would give slices kernels of their own.
            place = lax.div(lax.iota("int32", threads * width), np.int32(width))
            place += first + j * threads
            source = [jnp.take(row, place, axis=-1, mode="clip") for row in sources]
            terms = terms_of([*targets, *source])
            sums = [
                a + chosen(place < count, b, a.dtype.type(0))
                for a, b in zip(sums, terms, strict=True)
            ]
        return sums, None

    zeros = [jnp.zeros((*batch, threads * width), aval.dtype) for aval in pair.out_avals]
    firsts = jnp.arange(turns, dtype="int32") * (in_a_turn * threads)
    return [a.reshape(*batch, threads, width).sum(-2) for a in loops.scan(add, zeros, firsts)[0]]


def _result_types(*rows: Any, pair: Any, split: int) -> list[Any]:
    return [rows[0].update(dtype=aval.dtype, weak_type=False) for aval in pair.out_avals]


@own_settings()
def _jvp(rows: Sequence[Any], dots: Sequence[Any], *, pair: Any, split: int) -> tuple[Rows, Rows]:
    places = tuple(i for i, dot in enumerate(dots) if type(dot) is not ad.Zero)

    def change(target: tuple[Rows, Rows], source: tuple[Rows, Rows]) -> Rows:
        moving = Moving(target[0] + source[0], places)
        return moving.jvp(lambda numbers: jaxpr_as_fun(pair)(*numbers), target[1] + source[1])[1]

    targets = list(rows[:split]), [dots[i] for i in places if i < split]
    sources = list(rows[split:]), [dots[i] for i in places if i >= split]
    return _sums_p.bind(*rows, pair=pair, split=split), _summed(change, targets, sources)


@own_settings()
def _transpose(cotangents: Sequence[Any], *rows: Any, pair: Any, split: int) -> Rows:
    known = [None if ad.is_undefined_primal(row) else row for row in rows]
    targets, sources = (known[:split], list(map(ad.instantiate_zeros, cotangents))), known[split:]

    def pulled(places: tuple[int, ...], target: tuple[Rows, Rows], source: Rows) -> Rows:
        given = zip(target[0] + source, pair.in_avals, strict=True)
        moving = Moving([jnp.zeros((), b.dtype) if a is None else a for a, b in given], places)
        pull = jax.vjp(lambda a: jaxpr_as_fun(pair)(*moving.replaced(a)), moving.values)[1]
        return pull(target[1])[0]

    results: dict[int, Any] = {}
    if ours := tuple(i for i in range(split) if known[i] is None):
        results.update(
            zip(ours, _summed(lambda a, b: pulled(ours, a, b), targets, sources), strict=True)
        )
    if theirs := tuple(i for i in range(split, len(rows)) if known[i] is None):
        sums = _summed(lambda a, b: pulled(theirs, b, a), sources, targets)
        results.update(zip(theirs, sums, strict=True))
    return [results.get(i) for i in range(len(rows))]


def _batched(rows: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Rows, list[int]]:
    pairs = list(zip(rows, axes, strict=True))
    count = next(row.shape[axis] for row, axis in pairs if axis is not None)
    rows = [lax.broadcast(a, (count,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    sums = _sums_p.bind(*rows, **params)
    return sums, [0] * len(sums)


_sums_p = Primitive("jaxsplit_pair_sums")
_sums_p.multiple_results = True
_sums_p.def_impl(_written_out)
_sums_p.def_abstract_eval(_result_types)
mlir.register_lowering(_sums_p, mlir.lower_fun(_written_out, multiple_results=True))
ad.primitive_jvps[_sums_p] = _jvp
ad.primitive_transposes[_sums_p] = _transpose
batching.primitive_batchers[_sums_p] = _batched
