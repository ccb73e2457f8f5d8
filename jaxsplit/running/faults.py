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
from jaxsplit.trees import PyTree, all_finite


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
    return faults + system.faults(state)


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
