"""What can be wrong with the numbers of a run.

Each test works on NumPy arrays and on tracers alike. So one list serves both to raise an error
when the numbers are known, and to set the status when they are not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.state import Fates, State
from jaxsplit.systems.system import Fault, System, raise_known
from jaxsplit.tracing.compiling import own_settings
from jaxsplit.trees import PyTree, all_finite

Axes = tuple[int | None, ...]  # the batch axis of each leaf of a job
_NAMED = 10  # the most orbits that a message lists


def _extremes(ts: Any) -> tuple[Any, Any]:
    """All that is asked of the times is asked of these, as each reduction takes long to compile."""
    return ts.min(), ts.max()


def _plain_faults(
    system: System, state: State, ts: Any, dt: Any, steps: Any, tol: Any
) -> list[Fault]:
    faults = [
        (
            ~all_finite(getattr(state, name)),
            f"the start's {name} holds NaN or infinity: give finite numbers",
        )
        for name in ("t" if system.has_fates else "xvt")
    ]
    faults.append((~all_finite(_extremes(ts)), "ts holds NaN or infinity: give finite times"))
    if tol is not None:
        precision = np.finfo(tol.dtype)
        least = 1e-15 if precision.bits == 64 else 5e-7
        wider = ', or use float64: jax.config.update("jax_enable_x64", True)' * (
            precision.bits < 64
        )
        faults += [
            (~((tol > 0) & (tol < 1)), "tol is a relative error: give a number between 0 and 1"),
            (
                tol < 0.999 * least,
                f"tol is below what {tol.dtype} can deliver, as each step rounds by "
                f"{precision.eps:.0e}: give {least:.0e} or more{wider}",
            ),
        ]
    if dt is not None:
        remedy = "give a length above 0; to go back in time, ask for earlier ts"
        faults.append((~((dt > 0) & (dt < np.inf)), f"dt must be positive and finite: {remedy}"))
    if steps is not None:
        faults.append((~(steps >= 1) | (steps % 1 != 0), "steps must be a whole number, 1 or more"))
    return faults


def _grid_faults(state: State, ts: Any, dt: Any, steps: Any) -> list[Fault]:
    precision = np.finfo(ts.dtype)
    (first, last), xp = _extremes(ts), np if all(map(is_concrete, (ts, state.t))) else jnp
    most, span = 2**precision.nmant, xp.maximum(last - state.t, state.t - first)
    step = span / steps if dt is None else dt
    name = "steps" if dt is None else "dt"
    wider = ", or use float64" if precision.bits < 64 else ""
    blurred = step < precision.eps / 2 * xp.maximum(xp.maximum(-first, last), abs(state.t))
    return [
        (
            span / most > dt if steps is None else steps > most,
            f"{name} asks for more than 2**{precision.nmant} steps, the most that a clock in "
            f"{ts.dtype} can count: take longer steps{wider}",
        ),
        (
            blurred & (span > 0),
            f"{name} gives a step below what {ts.dtype} can resolve at these times: "
            f"measure t and ts from an origin near the start{wider}",
        ),
    ]


def run_faults(system: System, state: State, ts: Any, dt: Any, steps: Any, tol: Any) -> list[Fault]:
    """Every fault of one run."""
    faults = _plain_faults(system, state, ts, dt, steps, tol)
    if system.has_fates:
        message = (
            f"ts lie on both sides of the start, but {system.name} gives each body one fate: "
            "run each side on its own"
        )
        faults.append(((ts.max() > state.t) & (ts.min() < state.t), message))
    if dt is not None or steps is not None:
        faults += _grid_faults(state, ts, dt, steps)
    return faults + system.faults(state) + system.time_faults(*_extremes(ts))


def _readable(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a) if is_concrete(a) else a, tree)


def raise_for_run(system: System, state: State, ts: Any, dt: Any, steps: Any, tol: Any) -> None:
    """Raise for the first fault of one run whose numbers are known."""
    with np.errstate(all="ignore"):
        state = state.replace(aux=Fates.of(state))
        raise_known(run_faults(system, *_readable((state, ts, dt, steps, tol))))


def raise_for_batch(system: System, states: State, ts: Any, dt: Any, steps: Any, tol: Any) -> None:
    """Raise for the first known fault that shows without telling the orbits apart."""
    with np.errstate(all="ignore"):
        raise_known(
            _plain_faults(system, *_readable((states.replace(aux=None), ts, dt, steps, tol)))
        )


def _can_be_read(leaf: Any) -> bool:
    return is_concrete(leaf) and getattr(leaf, "is_fully_addressable", True)


def _raise_for_part(job: PyTree, axes: Axes, orbit: int | None) -> None:
    """Raise for one orbit of a batch, or for what all share. The rest is traced, not judged."""
    leaves, structure = jax.tree.flatten(job)
    known, unknown = {}, {}
    for i, (leaf, axis) in enumerate(zip(leaves, axes, strict=True)):
        if _can_be_read(leaf) and axis is None:
            known[i] = jax.device_get(leaf)
        elif _can_be_read(leaf) and orbit is not None:
            known[i] = jax.device_get(leaf)[(*[slice(None)] * (axis or 0), orbit)]
        else:
            shape = tuple(n for k, n in enumerate(jnp.shape(leaf)) if k != axis)
            unknown[i] = jax.ShapeDtypeStruct(shape, jax.typeof(leaf).dtype)

    def judge(traced: dict[int, Any]) -> None:
        raise_for_run(*structure.unflatten(a for _, a in sorted((known | traced).items()))[:6])

    if unknown:
        jax.eval_shape(own_settings()(judge), unknown)
    else:
        judge({})


def raise_for_shared(job: PyTree, axes: Axes) -> None:
    """Raise for the first known fault that all the orbits of a batch share."""
    _raise_for_part(job, axes, None)


def unfinite_starts(job: PyTree, axes: Axes) -> list[int]:
    """The orbits whose start is known to hold NaN or infinity, so that no run need come first."""
    places = jax.tree.structure(job).unflatten(range(len(axes))).state
    leaves = jax.tree.leaves(job)
    is_bad: Any = False
    for i in jax.tree.leaves(places.t if job.system.has_fates else (places.x, places.v, places.t)):
        if axes[i] is not None and _can_be_read(leaves[i]):
            is_finite = np.isfinite(np.asarray(leaves[i]))
            if not is_finite.all():
                others = tuple(k for k in range(is_finite.ndim) if k != axes[i])
                is_bad = is_bad | ~is_finite.all(others)
    return np.flatnonzero(is_bad).tolist()


def raise_for_orbits(job: PyTree, axes: Axes, orbits: list[int]) -> None:
    """Refuse a batch for these invalid orbits, if there are any, with the fault of the first."""
    if not orbits:
        return
    raise_for_shared(job, axes)
    fault = "its numbers are invalid"
    try:
        _raise_for_part(job, axes, orbits[0])
    except ValueError as error:
        fault = str(error)
    others = ", ".join(map(str, orbits[1:_NAMED]))
    others += f" and {len(orbits) - _NAMED:,} more" * (len(orbits) > _NAMED)
    others = others and f" Also invalid: orbit{'s' * (len(orbits) > 2)} {others}."
    raise ValueError(
        f'orbit {orbits[0]}: {fault}.{others} With invalid="flag" such orbits end alone, as '
        "INVALID_INPUT"
    )
