"""How runs are lowered for a CPU: as native code where that can be, and else by XLA."""

import functools
import logging
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import mlir

from jaxsplit.backends import interrupts
from jaxsplit.backends.native import orbits
from jaxsplit.backends.native.processor import host
from jaxsplit.backends.native.runtime import RUN, runtime
from jaxsplit.backends.rules import RULES
from jaxsplit.backends.scalar.program import scalar_form
from jaxsplit.backends.scalar.statements import Unsupported
from jaxsplit.backends.scalar.views import is_small
from jaxsplit.backends.xla import run_in_parts
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import is_on_cpu
from jaxsplit.tracing.kernel import Kernel, for_one_orbit, kernel_p
from jaxsplit.tracing.region import Batch, as_region, region_p, written_out
from jaxsplit.trees import PyTree

_LOG = logging.getLogger("jaxsplit")
_MOST_NUMBERS = 1024  # that a step of native code works on
# From so many operations outside the steps on, optimizing those repays its time in a few calls.
_WORTH_OPTIMIZING = 20_000_000

native_allowed = jax.make_user_context(True)
"""Within `native_allowed(False)`, all is left to XLA. JAX's caches keep the two apart."""


def _is_native_wanted() -> bool:
    return native_allowed.value and os.environ.get("JAXSPLIT_NATIVE", "").strip() != "0"


def in_one_piece(function: Callable[..., PyTree], state: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)`, a whole run. If `state` is small, a CPU makes one call of all of it."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]
    is_suited = all(map(is_small, shapes)) and sum(map(np.prod, shapes)) <= _MOST_NUMBERS
    return (
        as_region(function, *args)
        if is_suited and is_on_cpu() and _is_native_wanted()
        else function(*args)
    )


def _check_context(context: Any, batch: Batch) -> None:
    module = context.module_context
    if not _is_native_wanted():
        raise Unsupported("JAXSPLIT_NATIVE is 0")
    if module.lowering_parameters.for_export:
        raise Unsupported("an exported program must run without jaxsplit")
    if not batch.count:
        raise Unsupported("the batch is empty")
    # XLA cannot look into a call to share it out, and would gather the batch onto every device.
    if batch.shape and _devices(context) > 1 and not _is_shared_out(context):
        raise Unsupported(
            "the batch may be sharded by jit: integrate_batch or shard_map would share it out"
        )


def _devices(context: Any) -> int:
    axes = context.module_context.axis_context
    return axes.mesh.size if hasattr(axes, "mesh") else getattr(axes, "num_devices", 1)


def _is_shared_out(context: Any) -> bool:
    axes = context.module_context.axis_context
    return hasattr(axes, "mesh") and set(axes.manual_axes) == set(axes.mesh.axis_names)


def _native_call(
    context: Any, operands: Sequence[Any], jaxpr: Callable[[], Any], batch: Batch
) -> Any:
    _check_context(context, batch)
    started, devices, began = runtime(), _devices(context), time.perf_counter()
    builder = scalar_form(jaxpr(), batch, RULES)
    threads = -(-started.settings.threads // devices)
    source = orbits.written(builder, host(), max(-(-batch.count // threads), min(batch.count, 2)))
    claim = started.load(source, int(source.orbit_work * batch.count >= _WORTH_OPTIMIZING))
    context.module_context.add_keepalive(claim)
    _LOG.info(
        "native code for %d orbit(s), %d at a time, made in %.2f s",
        batch.count,
        source.lanes,
        time.perf_counter() - began,
    )
    tables = np.frombuffer(bytes(builder.tables) or bytes(8), "u4")
    context = context.replace(avals_in=[jax.typeof(tables), *context.avals_in])
    numbers = {"devices": devices, "key": claim.key, "orbits": batch.count}
    attributes = {name: np.int64(number) for name, number in numbers.items()}
    return jax.ffi.ffi_lowering(RUN)(context, mlir.ir_constant(tables), *operands, **attributes)


def _lower_region(context: Any, *operands: Any, jaxpr: Any, batch: Batch) -> Any:
    try:
        return _native_call(context, operands, lambda: jaxpr, batch)
    except Unsupported as reason:
        _LOG.debug("XLA takes the start and the end of a run, as %s", reason)
    return mlir.lower_fun(written_out, multiple_results=True)(
        context, *operands, jaxpr=jaxpr, batch=batch
    )


def _lower_kernel(context: Any, *operands: Any, kernel: Kernel) -> Any:
    if kernel.size is not None:
        try:
            return _native_loop(context, operands, kernel)
        except Unsupported as reason:
            _LOG.info("XLA takes a loop of steps, as %s", reason)
    is_exported = context.module_context.lowering_parameters.for_export
    with loops.in_form(
        loops.Form() if is_exported else loops.Form(interruptible=interrupts.in_rounds)
    ):
        by_xla = functools.partial(run_in_parts, kernel=kernel)
        return mlir.lower_fun(by_xla, multiple_results=True)(context, *operands)


def _native_loop(context: Any, operands: Sequence[Any], kernel: Kernel) -> Any:
    """A kernel has its lanes last, and native code has them first."""
    if kernel.size > _MOST_NUMBERS:  # type: ignore[operator]
        raise Unsupported(f"a step works on {kernel.size:,} numbers")
    lanes, laned = kernel.lanes(context.avals_in), kernel.laned(context.avals_in)
    batch = Batch(
        lanes, tuple((0,) * has for has in laned), ((0,) * len(lanes),) * len(context.avals_out)
    )

    def lanes_first(aval: Any, has_lanes: bool) -> Any:
        return aval.update(shape=lanes + aval.shape[:-1]) if has_lanes else aval

    def moved(values: Any, avals: Any, has_lanes: Any, source: int, target: int) -> list[Any]:
        def transposed(value: Any, rank: int) -> Any:
            order = list(range(rank))
            order.insert(target % rank, order.pop(source))
            return hlo.transpose(value, order)

        triples = zip(values, avals, has_lanes, strict=True)
        return [
            transposed(a, aval.ndim) if has and aval.ndim > 1 else a for a, aval, has in triples
        ]

    results_laned = [bool(lanes)] * len(context.avals_out)
    inner = context.replace(
        avals_in=list(map(lanes_first, context.avals_in, laned)),
        avals_out=list(map(lanes_first, context.avals_out, results_laned)),
    )
    operands = moved(operands, context.avals_in, laned, -1, 0)
    results = _native_call(inner, operands, functools.partial(for_one_orbit, kernel), batch)
    return moved(results, context.avals_out, results_laned, 0, -1)


mlir.register_lowering(region_p, _lower_region, "cpu")
mlir.register_lowering(kernel_p, _lower_kernel, "cpu")
