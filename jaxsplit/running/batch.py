"""The entry point for many orbits at once, shared among all devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsplit.arrays import is_concrete
from jaxsplit.backends.interrupts import interruptibly
from jaxsplit.running import devices
from jaxsplit.running.arguments import check_single, prepare
from jaxsplit.running.faults import raise_for_batch, raise_for_run
from jaxsplit.running.integrate import runner_of_particles
from jaxsplit.running.progress import bar_number
from jaxsplit.running.reports import warn_of_trouble
from jaxsplit.running.run import Job, Options, run
from jaxsplit.state import Solution, State, Status
from jaxsplit.systems.system import System
from jaxsplit.tracing.compiling import compiled_for
from jaxsplit.trees import PyTree, part_of

Axes = tuple[int | None, ...]
_SPLIT, _WHOLE = PartitionSpec(devices.AXIS), PartitionSpec()


def integrate_batch(
    system: System, states: State, ts: Any, *, in_axes: Any = (None, 0, None), **options: Any
) -> Solution:
    """`integrate` for a batch of starts, of parameters or of times, on every device that JAX has.

    It equals `vmap` of `integrate`. With a tolerance each orbit takes its own steps, and an orbit
    that fails does not affect the others.

    Args:
        system: The equation of motion.
        states: One `State` whose x and v have a batch axis.
        ts: The times, as for `integrate`.
        in_axes: The batch axis of `system`, `states` and `ts`, or `None` for one that is shared,
            as in `jax.vmap`. Single numbers, such as a scalar `t`, are always shared.
        **options: Those of `integrate`. `tol`, `dt` or `steps` may hold one value for each orbit.

    Returns:
        A `Solution` with the batch as its first axis, then the axis over `ts`.

    Examples:
        >>> springs = js.newtonian(lambda t, x, k: -k * x, jnp.array([1.0, 4.0, 9.0]))
        >>> ends = js.integrate_batch(springs, js.State(1.0, 0.0), jnp.pi, in_axes=(0, None, None))
        >>> ends.x.round(6).tolist()
        [-1.0, 1.0, -1.0]
    """
    progress = options.pop("progress", False)
    choices, job = prepare(system, states, ts, **options)
    with bar_number(progress) as bar:
        job = devices.freed(job)._replace(bar=bar)
        axes, count = batch_axes(job, in_axes)
        mesh = devices.mesh_for(job) if count > 1 else None
        choices = choices._replace(orbits=count, shards=1 if mesh is None else mesh.size)
        solution, last_good = interruptibly(lambda: _run(choices, mesh, axes, job))
        status = np.asarray(solution.status) if is_concrete(solution.ok) else None
    if status is None:
        raise_for_batch(*job[:6])
    else:
        for orbit in np.flatnonzero(status == Status.INVALID_INPUT)[:1]:
            _raise_for_orbit(job, axes, orbit)
        warn_of_trouble(choices, solution, last_good)
    return solution


def batch_axes(job: Job, in_axes: Any) -> tuple[Axes, int]:
    """The batch axis of each leaf of the job, and the size of the batch."""
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 3:
        raise ValueError("in_axes must have three entries: for the system, the states and ts")
    wanted = Job(*in_axes, dt=0, steps=0, tol=0, save=None, bar=None)  # type: ignore[misc, arg-type]
    prefixes, structure = jax.tree.flatten(wanted, is_leaf=lambda node: node is None)
    axes: list[int | None] = []
    sizes: dict[int, str] = {}
    paths = (jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(job))
    for axis, part in zip(prefixes, structure.flatten_up_to(job), strict=True):
        for leaf in jax.tree.leaves(part):
            path, shape = next(paths), jnp.shape(leaf)
            if axis is None or not shape:
                axes.append(None)
                continue
            if not -len(shape) <= axis < len(shape):
                raise ValueError(f"in_axes names axis {axis} of {path}, whose shape is {shape}")
            axes.append(int(axis) % len(shape))
            sizes.setdefault(shape[axis], path)
    if len(sizes) != 1:
        found = ", ".join(f"{size} in {path}" for size, path in sizes.items()) or "none"
        raise ValueError(
            f"the batch must have one size, but the sizes found are: {found}. Give each batched "
            "array the same length along its axis, and None in in_axes for what is shared"
        )
    return tuple(axes), next(iter(sizes))


def _raise_for_orbit(job: Job, axes: Axes, orbit: Any) -> None:
    leaves, structure = jax.tree.flatten(job)
    pairs = zip(leaves, axes, strict=True)
    one = structure.unflatten(a if axis is None else np.take(a, orbit, axis) for a, axis in pairs)
    try:
        raise_for_run(*one[:6])
    except ValueError as error:
        raise ValueError(f"orbit {orbit}: {error}") from None


def _raise_for_shared(choices: Options, mesh: Mesh | None, axes: Axes, job: Job) -> None:
    """A fault in what all orbits share shows in the first, with no wait for the compiler."""
    if choices.orbits and all(
        getattr(a, "is_fully_addressable", True) for a in jax.tree.leaves(job)
    ):
        _raise_for_orbit(jax.device_get(job), axes, 0)


@compiled_for(0, 1, 2, check=_raise_for_shared)
def _run(choices: Options, mesh: Mesh | None, axes: Axes, job: Job) -> PyTree:
    leaves, structure = jax.tree.flatten(job)
    pairs = list(zip(leaves, axes, strict=True))
    batched = [jnp.moveaxis(a, axis, 0) for a, axis in pairs if axis is not None]
    shared = [a for a, axis in pairs if axis is None]

    def one(batched: list[Any], shared: list[Any]) -> PyTree:
        own, common = iter(batched), iter(shared)
        job = structure.unflatten(next(common if axis is None else own) for axis in axes)
        check_single(job)
        return (runner_of_particles(choices, job) or run)(choices, job)

    many = jax.vmap(one, (0, None))
    order = _order_of_work(job, axes, choices.orbits, choices.shards)
    if mesh is not None:
        specs = {"in_specs": (_SPLIT, _WHOLE), "out_specs": _SPLIT}
        many = jax.shard_map(many, mesh=mesh, check_vma=False, **specs)  # type: ignore[call-overload]
    if order is None:
        results = many(batched, shared)
    else:
        place = jnp.zeros(choices.orbits, "int32").at[order].set(np.arange(len(order), dtype="i4"))
        results = part_of(many([a[order] for a in batched], shared), place)
    if mesh is not None and jax.process_count() > 1:
        # Each process gets the whole result, so that a script reads it as it would on one.
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, _WHOLE))
    return results


def _order_of_work(job: Job, axes: Axes, count: int, shards: int) -> Any:
    """The orbits in the order in which to share them among devices; `None` for as they are."""
    has_axis = jax.tree.structure(job).unflatten(axes)
    own_steps = any(axis is not None for axis in (has_axis.ts, has_axis.dt, has_axis.steps))
    costs_alike = job.tol is None and job.system.clock is None and not own_steps
    if count % shards == 0 and (shards == 1 or costs_alike):
        return None
    return devices.interleaved(count, shards)
