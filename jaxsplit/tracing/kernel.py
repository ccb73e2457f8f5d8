"""A JAX primitive for a loop that has its own layout and its own derivatives.

Reverse mode cannot pass a loop of unknown length, `custom_vjp` would break forward mode, and
`vmap` puts the batch first, which is six times slower on a CPU. So the loop is one opaque
operation. Its forward derivative is a second such operation, linear in the tangents, and the
transpose of that is a third: the backward sweep. Under `vmap` each takes the batch as lanes, a
last axis on its operands, and on a CPU it works through the lanes in tiles that fit the cache.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsplit.tracing.lanes import with_lanes
from jaxsplit.tracing.loops import varying
from jaxsplit.tracing.tiles import tiled, untiled

_TILE_NUMBERS = 256  # with its temporaries, such a tile stays in the first-level cache
_LANE_GROUP = 64


@dataclasses.dataclass(frozen=True)
class Slot:
    """An operand or a result, for one lane. If `shared`, all lanes may use one copy of it."""

    shape: tuple[int, ...]
    dtype: Any
    shared: bool = False

    @classmethod
    def like(cls, value: Any, shared: bool = False) -> "Slot":
        """The slot that `value` fits."""
        return cls(jnp.shape(value), jax.typeof(value).dtype, shared)

    @property
    def moves(self) -> bool:
        """Whether it can have a tangent."""
        return jnp.issubdtype(self.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """`run(on_cpu, *operands) -> results`, which must accept operands with lanes.

    Attributes:
        size: How many numbers one lane's state has; this sets the width of a tile.
        derivative: For the indices of the operands that have tangents, the kernel from
            (operands, results, those tangents) to the tangents of the results that move.
        linear: The kernel is linear in this many of its last operands.
        transposed: The kernel from the other operands and the results' cotangents to theirs.
    """

    run: Callable[..., Sequence[Any]]
    operands: tuple[Slot, ...]
    results: tuple[Slot, ...]
    size: int
    derivative: Callable[[tuple[int, ...]], "Kernel"] | None = None
    linear: int = 0
    transposed: Callable[[], "Kernel"] | None = None

    def __call__(self, *operands: Any) -> list[Any]:
        lanes = self.lanes(operands)
        spread = [
            value if slot.shared else with_lanes(value, slot.shape, lanes)
            for value, slot in zip(operands, self.operands, strict=True)
        ]
        return _kernel_p.bind(*varying(spread), kernel=self)

    def __repr__(self) -> str:
        return getattr(self.run, "__name__", "kernel")

    def laned(self, operands: Sequence[Any]) -> list[bool]:
        """Which operands have lanes."""
        return [jnp.ndim(a) > len(s.shape) for a, s in zip(operands, self.operands, strict=True)]

    def lanes(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """`(width,)` if any operand has lanes, otherwise `()`."""
        widths = [
            a.shape[-1:] for a, has in zip(operands, self.laned(operands), strict=True) if has
        ]
        return widths[0] if widths else ()


def _run_in_tiles(*operands: Any, kernel: Kernel) -> Sequence[Any]:
    laned, (count,) = kernel.laned(operands), kernel.lanes(operands) or (0,)
    # Widths are whole turns of an unrolled vector loop. A large state fills the vectors by itself.
    widest = _LANE_GROUP * max(1, _TILE_NUMBERS // kernel.size // _LANE_GROUP)
    widest = widest if kernel.size <= 4 * _TILE_NUMBERS else 1
    if count <= widest:
        return kernel.run(True, *operands)
    number = math.ceil(count / widest)
    width = min(widest, _LANE_GROUP * math.ceil(count / number / _LANE_GROUP))

    def one_tile(tiles: list[Any]) -> Sequence[Any]:
        parts = iter(tiles)
        return kernel.run(True, *(next(parts) if has else a for a, has in pairs))

    pairs = list(zip(operands, laned, strict=True))
    results = lax.map(one_tile, tiled([a for a, has in pairs if has], width, number))
    return untiled(results, count)


def _run_whole(*operands: Any, kernel: Kernel) -> Sequence[Any]:
    return kernel.run(False, *operands)


def _result_types(*operands: Any, kernel: Kernel) -> list[Any]:
    lanes, blank = kernel.lanes(operands), operands[0]
    sharding = blank.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        blank.update(shape=slot.shape + lanes, dtype=slot.dtype, weak_type=False, sharding=sharding)
        for slot in kernel.results
    ]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, kernel: Kernel) -> tuple[Any, Any]:
    count = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    fixed = len(operands) - kernel.linear
    if all(axis is None for axis in axes[:fixed]):
        # A Jacobian: many tangents or cotangents share one trajectory.
        stacked = [
            jnp.broadcast_to(a, (count, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
            for a, axis in zip(operands[fixed:], axes[fixed:], strict=True)
        ]
        return _stacked(kernel, count)(*operands[:fixed], *stacked), [0] * len(kernel.results)

    moved = [
        a if axis is None else jnp.moveaxis(a, axis, len(slot.shape))
        for a, axis, slot in zip(operands, axes, kernel.operands, strict=True)
    ]
    triples = list(zip(moved, axes, kernel.operands, strict=True))
    has_inner = [jnp.ndim(a) > len(s.shape) + (axis is not None) for a, axis, s in triples]
    inner = next((a.shape[-1:] for a, has in zip(moved, has_inner, strict=True) if has), ())

    def merged(value: Any, axis: Any, slot: Slot, has_lanes: bool) -> Any:
        if axis is None and not has_lanes:
            return value
        rank = len(slot.shape)
        kept = [*range(rank), *[rank] * (axis is not None), *[rank + 1] * has_lanes]
        full = lax.broadcast_in_dim(value, (*slot.shape, count, *inner), kept)
        return full.reshape(*slot.shape, count * math.prod(inner))

    results = kernel(
        *(merged(*triple, has) for triple, has in zip(triples, has_inner, strict=True))
    )
    pairs = list(zip(results, kernel.results, strict=True))
    return [a.reshape(*s.shape, count, *inner) for a, s in pairs], [len(s.shape) for _, s in pairs]


def _stacked(kernel: Kernel, count: int) -> Kernel:
    """The kernel for `count` sets of its linear operands, along a new first axis."""
    fixed = len(kernel.operands) - kernel.linear

    def stack(slots: Sequence[Slot]) -> tuple[Slot, ...]:
        return tuple(Slot((count, *slot.shape), slot.dtype) for slot in slots)

    def run(on_cpu: bool, *operands: Any) -> Sequence[Any]:
        return jax.vmap(functools.partial(kernel.run, on_cpu, *operands[:fixed]))(*operands[fixed:])

    return dataclasses.replace(
        kernel,
        run=run,
        operands=kernel.operands[:fixed] + stack(kernel.operands[fixed:]),
        results=stack(kernel.results),
        size=kernel.size * count,
        transposed=lambda: _stacked(_transposed(kernel), count),
    )


def _forward_only_derivative(kernel: Kernel, moving: tuple[int, ...]) -> Kernel:
    """The derivative of a kernel that is itself a derivative: `jax.jvp` of its loop."""
    count = len(kernel.operands)

    def run(on_cpu: bool, *operands: Any) -> Sequence[Any]:
        tangents = operands[count + len(kernel.results) :]
        lanes = tangents[0].shape[len(kernel.operands[moving[0]].shape) :]

        def call(*values: Any) -> Sequence[Any]:
            changes = dict(zip(moving, values, strict=True))
            return kernel.run(on_cpu, *(changes.get(i, operands[i]) for i in range(count)))

        values = [with_lanes(operands[i], kernel.operands[i].shape, lanes) for i in moving]
        return jax.jvp(call, values, list(tangents))[1]

    tangents = tuple(Slot(kernel.operands[i].shape, kernel.operands[i].dtype) for i in moving)
    slots = kernel.operands + kernel.results + tangents
    return Kernel(run, slots, kernel.results, 2 * kernel.size, linear=len(moving))


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, kernel: Kernel) -> tuple[Any, Any]:
    results = kernel(*operands)
    moving = tuple(
        i for i, dot in enumerate(tangents) if type(dot) is not ad.Zero and kernel.operands[i].moves
    )
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not moving:
        return results, zeros
    derive = kernel.derivative or functools.partial(_forward_only_derivative, kernel)
    dots = iter(derive(moving)(*operands, *results, *(tangents[i] for i in moving)))
    return results, [
        next(dots) if s.moves else z for s, z in zip(kernel.results, zeros, strict=True)
    ]


def _transposed(kernel: Kernel) -> Kernel:
    if kernel.transposed is None:
        raise NotImplementedError(
            "reverse mode cannot be taken of a derivative of integrate, as in grad(grad(f)): "
            "use jax.hessian(f), or jax.jacfwd of jax.grad(f)"
        )
    return kernel.transposed()


def _transpose(cotangents: Sequence[Any], *operands: Any, kernel: Kernel) -> list[Any]:
    fixed = len(operands) - kernel.linear
    results = _transposed(kernel)(*operands[:fixed], *map(ad.instantiate_zeros, cotangents))
    pairs = zip(operands[fixed:], results, strict=True)
    return [None] * fixed + [ct if ad.is_undefined_primal(a) else None for a, ct in pairs]


_kernel_p = Primitive("jaxsplit_loop")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_run_in_tiles)
_kernel_p.def_abstract_eval(_result_types)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_run_whole, multiple_results=True))
mlir.register_lowering(_kernel_p, mlir.lower_fun(_run_in_tiles, multiple_results=True), "cpu")
batching.primitive_batchers[_kernel_p] = _batch
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
