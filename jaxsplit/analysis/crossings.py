"""The times and states at which a condition passes through zero."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.running.arguments import check_single, prepare, report
from jaxsplit.running.run import Job, Settings, has_stalled, row_maker, set_out
from jaxsplit.state import Solution, State, Status
from jaxsplit.stepping.advance import advance
from jaxsplit.stepping.landing import land
from jaxsplit.stepping.leg import Leg
from jaxsplit.systems.system import Phase, System
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import compiled
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.function import Function

# While it searches, the status is DONE; any other takes no more steps. This one becomes DONE.
_PAST_THE_END = np.int32(-1)
_NON_FINITE = np.int32(Status.NON_FINITE)


def crossings(
    system: System,
    state: State,
    t_end: Any,
    condition: Callable[[State], Any],
    *,
    max_count: int,
    direction: int = 0,
    terminal: bool = False,
    **options: Any,
) -> Solution:
    """Find where `condition(state)` passes zero, after the start and up to `t_end`.

    Each zero is reached by a side step, so it is as accurate as the method, and its time and state
    have exact derivatives. Two zeros within one step are missed. For a batch, use `jax.vmap`.

    Args:
        system: The equation of motion.
        state: The start.
        t_end: The end of the search, on either side of `state.t`.
        condition: A smooth function from a `State` to one number. If it gives NaN, the search
            ends as `NON_FINITE`.
        max_count: The number of rows. If there are more zeros, the rows hold the first ones and
            the status is `TOO_MANY_CROSSINGS`.
        direction: +1 for zeros where the condition rises with time, -1 where it falls, 0 for both.
        terminal: End the run at the last row's zero, as for an impact, and look for no more.
        **options: `dt` or `steps`, `method`, `save`, `adjoint` and `compensated`, as in
            `integrate`.

    Returns:
        A `Solution` with `max_count` rows. Unused rows have `ok` false and hold NaN, `t` included.
        After `TOO_MANY_CROSSINGS`, a search from its `final` finds the zeros that were left out.

    Examples:
        >>> spring, start = js.newtonian(lambda t, x: -x), js.State(1.0, 0.0)
        >>> zeros = js.crossings(spring, start, 6.0, lambda s: s.x, max_count=3, dt=0.1)
        >>> (zeros.t / jnp.pi).round(9).tolist()
        [0.5, 1.5, nan]
    """
    if not isinstance(max_count, numbers.Integral) or max_count < 1:
        raise ValueError(f"max_count is {max_count!r}: give a Python integer, 1 or more")
    if direction not in (-1, 0, 1):
        raise ValueError(f"direction is {direction!r}: give +1 (rising), -1 (falling) or 0 (both)")
    settings, job = prepare(system, state, t_end, **options)
    check_single(job)
    if job.ts.ndim:
        raise ValueError(f"t_end has shape {job.ts.shape}: give one time")
    function = Function.of("condition(state)", condition)
    solution, last_good = _search(
        settings, int(max_count), direction, bool(terminal), job, function
    )
    report(job, solution.status, last_good)
    return solution


def _read(condition: Function, state: State) -> jax.Array:
    value = condition(state)
    if not isinstance(value, jax.Array) or value.shape or value.dtype.kind != "f":
        got = jax.typeof(value).str_short() if isinstance(value, jax.Array) else repr(value)
        raise ValueError(
            f"condition(state) returned {got}: return one real number that passes smoothly "
            "through zero, such as state.x[0] - 1 in place of state.x[0] > 1"
        )
    return value.astype(state.t.dtype)


def _unjitted_search(
    settings: Settings,
    max_count: int,
    direction: int,
    terminal: bool,
    job: Job,
    condition: Function,
) -> tuple[Solution, Any]:
    system, stepper, start, first_status = set_out(settings, job := loops.varying(job))
    row_of, _ = row_maker(settings, job, start, max_count)
    forward = jnp.where(job.ts >= start.shown[2], 1, -1).astype(start.index.dtype)
    h = forward * start.dt
    rounding = 2 * jnp.finfo(h.dtype).eps * jnp.maximum(abs(job.ts), abs(start.t0))

    def seen(t: Any, phase: Phase) -> State:
        return State(*system.leave(phase), t + system.elapsed(phase) if system.keeps_time else t)

    def reading(t: Any, phase: Phase) -> Any:
        return _read(condition, seen(t, phase))

    def overshoot(t: Any, phase: Phase) -> Any:
        return forward * (seen(t, phase).t - job.ts)

    def find_next(carry: Any, is_first: Any) -> tuple[Any, Any]:
        phase, index, status = carry

        def is_armed(i: Any, before: Any) -> Any:
            """Whether a change of sign in the leg's step i would be a zero to report."""
            right_side = before != 0 if direction == 0 else direction * forward * before < 0
            # A leg after the first begins with the step whose zero has been reported already.
            return right_side & ~jnp.isnan(before) & (is_first | (i > 0))

        def stop(i: Any, old: tuple[Any, Phase], new: tuple[Any, Phase]) -> Any:
            before, after = reading(*old), reading(*new)
            crosses = is_armed(i, before) & (jnp.sign(before) * after <= 0)
            # The margin is wider than that of `in_time`, so that rounding cannot satisfy both.
            ends = overshoot(*new) > 3 * rounding
            return crosses | ends | jnp.isnan(after) | has_stalled(system, old[1], new[1])

        # Walk up to the step in which something happens, and then into it as far as that.
        leg = Leg(stepper, start.t0, h, forward * index, index).until(stop, phase)
        phase, status, taken = advance(leg, phase, status, settings.sweep)
        step, here = leg.side_step(taken, h), (leg.time(taken), phase)
        armed = is_armed(taken, reading(*here))

        def gauge(t: Any, phase: Phase) -> Any:
            value = reading(t, phase)
            return jnp.where(armed | jnp.isnan(value), value, 1)

        fraction, (end, verdict, found) = land(
            step, Flow.of(gauge, *here), phase, status, jnp.zeros_like(h)
        )
        there = dataclasses.replace(step, h=fraction * h).time(1), end
        in_time = overshoot(*there) <= rounding
        stalled = system.keeps_time & ~found & (abs(seen(*there).t - seen(*here).t) <= rounding)
        # What is left when nothing else stopped the leg is a zero, even if the side step, which
        # rounds differently, ends a hair short of one that lies on the grid.
        verdict = jnp.where((verdict == Status.DONE) & stalled, _NON_FINITE, verdict)
        status = jnp.where((status == Status.DONE) & ~in_time, _PAST_THE_END, verdict)
        zero, ok = seen(*there), status == Status.DONE
        row = jnp.where(ok, zero.t, jnp.nan), row_of(zero, ok), ok
        return (phase, index + forward * taken, status), row

    # One more search than there are rows tells whether any zero is left out.
    carry = start.phase, start.index, first_status
    searches = jnp.arange(max_count + (not terminal))
    (phase, index, status), rows = loops.scan(find_next, carry, searches == 0)
    t, (x, v, saved), ok = jax.tree.map(lambda a: a[:max_count], rows)
    if not terminal:
        status = jnp.where(status == Status.DONE, np.int32(Status.TOO_MANY_CROSSINGS), status)
    status = jnp.where(status == _PAST_THE_END, np.int32(Status.DONE), status)
    final = dataclasses.replace(start, index=index, phase=phase).as_state(system)
    return Solution(t, x, v, ok, status, saved, final), final.t


_search = compiled(_unjitted_search, static_argnums=(0, 1, 2, 3))
