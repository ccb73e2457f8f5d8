"""The devices that a run uses: how many there are, and how much they hold."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.trees import PyTree

AXIS = "jaxsplit"
# For the large states that XLA takes. It stops at 256-bit vectors unless asked, and before jax 0.12
# it runs each operation of all but the smallest loops as a call of its own.
_XLA_OPTIONS: dict[str, object] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 12):
    _XLA_OPTIONS["xla_backend_extra_options"] = f"xla_cpu_small_while_loop_byte_threshold={2**24}"


def use_all_cores() -> int:
    """Give JAX a CPU device for each core, so that large N-body sums use them all.

    A batch of small states uses every core without it. Call it at the top of a script, before JAX
    computes anything. It also sets XLA's options for wide vectors and for whole loops. It changes
    nothing on a GPU or TPU.

    Returns:
        The number of CPU devices.

    Raises:
        RuntimeError: If JAX has already started with fewer devices.

    Examples:
        >>> js.use_all_cores()  # doctest: +SKIP
        8
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        present = len(jax.local_devices(backend="cpu"))
        if present >= cores:
            return present
        raise RuntimeError(
            f"use_all_cores() came too late: JAX has already started with {present} CPU device(s) "
            f"for {cores} cores. Call it at the top of the script, before any array is made"
        ) from None
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"--{name}={value}" for name, value in _XLA_OPTIONS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    return cores


def mesh_for(inputs: PyTree, axis: str = AXIS) -> jax.sharding.Mesh | None:
    """A line of all devices; `None` if there is one, or the user has placed the work already."""
    devices = jax.devices()
    if len(devices) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    if jax.default_device.value is not None:
        return None
    for leaf in jax.tree.leaves(inputs):
        # Under `grad` alone the value is known, and so is its place; under `jit` neither is.
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        if isinstance(value, jax.Array) and is_concrete(value) and value.committed:
            placed = value.sharding
            if len(placed.device_set) < len(devices):
                return None
            if isinstance(placed, jax.sharding.NamedSharding):
                devices = list(placed.mesh.devices.flat)  # type: ignore[union-attr]
    return jax.sharding.Mesh(np.array(devices), (axis,))


def interleaved(count: int, shards: int) -> np.ndarray:
    """An order in which devices take the orbits in turn, so that a batch that is sorted by cost
    still loads them evenly. The last orbit is repeated to give each device as many."""
    order = np.arange(-(-count // shards) * shards, dtype="int32").reshape(-1, shards).T.ravel()
    return np.minimum(order, count - 1)


def freed(inputs: PyTree) -> PyTree:
    """Arrays split over explicit mesh axes, as by `jax.make_mesh`, with the layout left to us."""

    def free(leaf: Any) -> Any:
        sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
        if sharding is None or not sharding.mesh.explicit_axes:
            return leaf
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        if value is None or not jax.sharding.get_abstract_mesh().empty:
            if not any(sharding.spec):
                return leaf
            raise ValueError(
                "an input is split over explicit mesh axes, under jit or jax.set_mesh: make the "
                "mesh with jax.sharding.Mesh(devices, names), or call inside jax.shard_map"
            )
        mesh = value.sharding.mesh
        loose = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
        return jax.device_put(leaf, jax.sharding.NamedSharding(loose, value.sharding.spec))

    return inputs if jax.device_count() == 1 else jax.tree.map(free, inputs)


@functools.cache
def _memory(device: Any) -> int:
    statistics = device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return 2**40
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def check_room(rows: int, row_bytes: int, shards: int) -> None:
    """Refuse an output that cannot fit. Putting the rows in order needs a second copy of them.

    One device holds it all, unless a batch is cut into `shards` on accelerators of one process.
    """
    device = jax.default_device.value
    device = device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
    stays_cut = device.platform != "cpu" and jax.process_count() == 1
    limit = _memory(device) * (shards if stays_cut else 1) // 2
    if rows * row_bytes > limit:
        raise ValueError(
            f"the output would be {rows:,} rows, {rows * row_bytes / 1e9:,.1f} GB in all, but the "
            f"limit is half of the device memory, {limit / 1e9:,.1f} GB: give fewer ts, keep "
            "less with save=, or run in pieces from Solution.final"
        )
