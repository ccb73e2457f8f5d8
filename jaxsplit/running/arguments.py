"""From the user's arguments to a job for the compiled run, and from its status to a message."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit.methods.method import Method
from jaxsplit.running.faults import raise_for_run
from jaxsplit.running.run import Job, Settings
from jaxsplit.state import State, Status, is_concrete, lists_as_arrays
from jaxsplit.stepping.stepper import method_for
from jaxsplit.stepping.sweeps import sweep_for
from jaxsplit.systems.system import System, working_dtype
from jaxsplit.tracing.function import Function
from jaxsplit.warn import warn, warn_if_cut_to_float32


def check_state(state: State) -> None:
    """Refuse what is not a `State`, and warn if its precision is about to be cut unasked."""
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, not {type(state).__name__}: give State(x, v)")
    if not jax.tree.leaves(state.x):
        raise ValueError("the state's x holds no numbers: give State(x, v)")
    warn_if_cut_to_float32((state.x, state.v))


def _as_array(name: str, value: Any, real: np.dtype, may_be_complex: bool = False) -> Any:
    """One type for all the ways of writing a number, so that none of them compiles anew."""
    if isinstance(value, list | tuple | range):
        value = lists_as_arrays(list(value))
    if not isinstance(value, jax.Array):
        value = np.asarray(float(value) if isinstance(value, int) else value)
    kind = value.dtype.kind
    if kind not in "biufV" + "c" * may_be_complex:
        raise TypeError(f"{name} must be real numbers, not {value.dtype}: convert it to floats")
    dtype = np.promote_types(real, np.complex64) if kind == "c" else real
    return (
        value
        if value.dtype == dtype and not getattr(value, "weak_type", 0)
        else value.astype(dtype)
    )


def prepare(
    system: System,
    state: State,
    ts: Any,
    *,
    dt: Any = None,
    steps: Any = None,
    method: Method | str | None = None,
    save: Callable[[State], Any] | None = None,
    adjoint: str = "auto",
    compensated: bool = False,
) -> tuple[Settings, Job]:
    """Check all that can be checked without looking at numbers."""
    chosen = method_for(system, method)
    check_state(state)
    if (dt is None) == (steps is None):
        raise ValueError(
            "give exactly one of dt (the length of a step) and steps (their number), "
            f"not {'neither' if dt is None else 'both'}; tune can choose dt for you"
        )
    if steps is not None and system.keeps_time:
        raise ValueError(
            f"steps cannot be used with {system.name}, whose steps vary in length: "
            "give dt, the length of the first"
        )
    real = working_dtype(state)
    x, v = jax.tree.map(lambda a: _as_array("x and v", a, real, True), (state.x, state.v))
    state = jax.tree.unflatten(_STATE, (x, v, _as_array("t", state.t, real), state.aux))
    ts = _as_array("ts", ts, real)
    dt = None if dt is None else _as_array("dt", dt, real)
    steps = None if steps is None else _as_array("steps", steps, real)
    saver = None if save is None else Function.of("save(state)", save)
    settings = Settings(chosen, sweep_for(adjoint, system, chosen), bool(compensated))
    return settings, Job(system, state, ts, dt, steps, saver, None)


_STATE = jax.tree.structure(State(0, 0, 0, 0))


def check_single(job: Job) -> None:
    """Refuse the shapes that only a batch may have."""
    for name, value in (("dt", job.dt), ("steps", job.steps), ("the state's t", job.state.t)):
        if value is not None and value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape} but must be one number for each orbit: "
                "use integrate_batch for many orbits"
            )
    if job.ts.ndim > 1 or job.ts.size == 0:
        raise ValueError(f"ts has shape {job.ts.shape}: give one time, or a flat list of times")


def report(job: Job, status: Any, last_good: Any) -> None:
    """After one run: raise if its input is known to be invalid, and warn if it broke down."""
    # Reading the status is the only check that a valid outermost call pays for.
    if status is Status.INVALID_INPUT or not is_concrete(status):
        raise_for_run(*job[:5])
    elif status is Status.NON_FINITE:
        warn_of_failures(status, last_good)


def warn_of_failures(status: Any, last_good: Any) -> None:
    """Warn, with the time, of orbits that turned non-finite. Collisions are asked for."""
    failed = np.flatnonzero(np.asarray(status) == Status.NON_FINITE)
    if len(failed):
        which = "the orbit"
        if np.ndim(status):
            which = f"{len(failed)} of {np.size(status)} orbits, first orbit {failed[0]},"
        warn(
            f"{which} turned non-finite in the step after t = {np.ravel(last_good)[failed[0]]:.10g}"
            "; from there on, ok is False and the rows hold NaN. Look for a singularity in the "
            "force, or use a smaller dt, softening, or regularized with a monitor that suits it",
        )
