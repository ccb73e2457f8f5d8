"""One whole run, as a pure function: a leg along the grid and a side step for each time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.methods.method import Method
from jaxsplit.running import progress
from jaxsplit.running.devices import check_room
from jaxsplit.running.faults import run_faults
from jaxsplit.state import Solution, State, Status
from jaxsplit.stepping import grid
from jaxsplit.stepping.advance import advance
from jaxsplit.stepping.landing import land
from jaxsplit.stepping.leg import Arrival, Leg
from jaxsplit.stepping.resume import Cursor, first_cursor
from jaxsplit.stepping.stepper import Stepper
from jaxsplit.stepping.sweeps import Sweep
from jaxsplit.systems.system import Phase, System, in_working_precision
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.function import Function
from jaxsplit.trees import PyTree, select

_NON_FINITE = np.int32(Status.NON_FINITE)


class Settings(NamedTuple):
    """The choices for which a run is compiled."""

    method: Method
    sweep: Sweep
    compensated: bool
    orbits: int = 1


class Job(NamedTuple):
    """The numbers of a run. One of `dt` and `steps` is `None`; `bar` names a progress bar."""

    system: System
    state: State
    ts: Any
    dt: Any
    steps: Any
    save: Function | None
    bar: Any


class Start(NamedTuple):
    """A run made ready: its system in working precision, its step, its place and its status."""

    system: System
    stepper: Stepper
    cursor: Cursor
    status: Any


def set_out(settings: Settings, job: Job) -> Start:
    """Check the job and trace its step. Invalid numbers give a status that takes no step."""
    system, state = in_working_precision(job.system, job.state)
    system.check(state)
    faults = [jnp.any(fault) for fault, _ in run_faults(system, state, job.ts, job.dt, job.steps)]
    invalid = functools.reduce(jnp.logical_or, faults)
    dt = grid.step_for(job.steps, state.t, job.ts) if job.dt is None else job.dt
    cursor = first_cursor(system, state, dt, settings.compensated)
    stepper = Stepper.of(system, settings.method, state.t, cursor.phase)
    # Bodies may start closer than they are allowed to come.
    status = stepper.verdict(cursor.phase, cursor.phase, jnp.zeros_like(dt))
    return Start(
        system, stepper, cursor, jnp.where(invalid, np.int32(Status.INVALID_INPUT), status)
    )


def row_maker(settings: Settings, job: Job, start: Cursor, rows: int) -> tuple[Any, int]:
    """`row_of(state, ok) -> (x, v, saved)`, and a row's bytes. Rows that cannot fit are refused."""

    def row_of(state: State, ok: Any) -> PyTree:
        kept = (state.x, state.v, None) if job.save is None else (None, None, job.save(state))
        return jax.tree.map(functools.partial(_or_nan, ok), kept)

    blank = jax.eval_shape(row_of, State(*start.shown), True)
    row_bytes = settings.orbits * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(blank))
    check_room(rows, row_bytes)
    return row_of, row_bytes


def run(settings: Settings, job: Job) -> tuple[Solution, Any]:
    """The solution, and the last good time of a run that failed."""
    system, stepper, start, first_status = set_out(settings, job := loops.varying(job))
    ts = job.ts.reshape(-1)
    row_of, row_bytes = row_maker(settings, job, start, len(ts))
    stops = ts if job.bar is None else progress.with_waypoints(ts, start.shown[2], row_bytes)
    route = grid.plan(stops - start.t0, start.dt, start.index, start.elapsed(system))

    def visit(carry: Any, stop: tuple[grid.Route, Any, Any]) -> tuple[Any, Any]:
        (place, (worst, last_good)), (to, t, number) = carry, stop
        phase, index, status = select(
            to.turns_back, (start.phase, start.index, first_status), place
        )
        h, count = to.direction * start.dt, to.direction * (to.goal - to.first)
        leg = Leg(stepper, start.t0, h, to.direction * to.first, count)
        reach = _reach_in_own_time if system.keeps_time else _reach_on_grid
        (phase, _, taken), (there, status) = reach(system, leg, to, phase, status, settings.sweep)
        index += to.direction * taken
        ok = status == Status.DONE
        here = dataclasses.replace(start, index=index, phase=phase)
        failure = select(ok, (worst, last_good), (status, start.t0 + here.elapsed(system)))
        if job.bar is not None:
            progress.report(job.bar, number, len(stops))
        return ((phase, index, status), failure), (row_of(State(*system.leave(there), t), ok), ok)

    carry = (start.phase, start.index, first_status), (first_status, start.t0)
    visits = route, stops[route.row], jnp.arange(len(stops))
    ((phase, index, _), (status, last_good)), rows = loops.scan(visit, carry, visits)

    if len(stops) > 1:
        visit_of = (
            jnp.zeros_like(route.row).at[route.row].set(jnp.arange(len(stops), dtype="int32"))
        )
        rows = jax.tree.map(lambda a: a[visit_of[: len(ts)]], rows)
    (x, v, saved), ok = jax.tree.map(lambda a: a.reshape(job.ts.shape + a.shape[1:]), rows)
    final = dataclasses.replace(start, index=index, phase=phase).as_state(system)
    return Solution(job.ts, x, v, ok, status, saved, final), last_good


def _reach_on_grid(
    system: System, leg: Leg, to: grid.Route, phase: Phase, status: Any, sweep: Sweep
) -> tuple[Arrival, tuple[Phase, Any]]:
    """The last grid point before a time; and the phase and status at that time."""
    side = leg.side_step(leg.count, to.remainder)
    grids = [(one.t0, one.h, one.first, one.count) for one in (leg, side)]

    # Both legs go through one loop, so that the step is compiled once.
    def walk(carry: Any, numbers: Any) -> tuple[Any, Any]:
        arrival = advance(Leg(leg.stepper, *numbers), carry[1].phase, carry[1].status, sweep)
        return (carry[1], arrival), None

    here = Arrival(phase, status, jnp.zeros_like(leg.count))
    before, there = loops.scan(walk, (here, here), tuple(map(jnp.stack, zip(*grids, strict=True))))[
        0
    ]
    return before, there[:2]


def _reach_in_own_time(
    system: System, leg: Leg, to: grid.Route, phase: Phase, status: Any, sweep: Sweep
) -> tuple[Arrival, tuple[Phase, Any]]:
    """The same, where neither the number of steps nor the side step is known beforehand."""

    def lateness(t: Any, phase: Phase) -> Any:
        return jnp.sign(leg.h) * (system.elapsed(phase) - to.elapsed)

    def stop(i: Any, old: tuple[Any, Phase], new: tuple[Any, Phase]) -> Any:
        return (lateness(*new) > 0) | has_stalled(system, old[1], new[1])

    before = advance(leg.until(stop, phase), phase, status, sweep)
    rounding = 4 * jnp.finfo(leg.h.dtype).eps * abs(to.elapsed)
    step = leg.side_step(before.taken, leg.h)
    _, (there, status, found) = land(step, Flow.of(lateness, leg.t0, phase), *before[:2], rounding)
    return before, (there, jnp.where((status == Status.DONE) & ~found, _NON_FINITE, status))


def has_stalled(system: System, old: Phase, new: Phase) -> Any:
    """Whether steps have shrunk to nothing, as they do on the way into a singularity."""
    return system.keeps_time and system.elapsed(old) == system.elapsed(new)


def _or_nan(ok: Any, value: Any) -> jax.Array:
    """A row that was not reached holds NaN, so that it cannot pass for a result."""
    value = jnp.asarray(value)
    return jnp.where(ok, value, jnp.nan) if jnp.issubdtype(value.dtype, jnp.inexact) else value
