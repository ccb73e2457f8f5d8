"""The times and states at which a condition passes through zero."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.arrays import whole_number
from jaxsplit.backends.interrupts import interruptibly
from jaxsplit.backends.lowering import in_one_piece
from jaxsplit.running.arguments import prepare_until
from jaxsplit.running.faults import raise_for_run
from jaxsplit.running.reports import report
from jaxsplit.running.run import Job, Options, Start, row_maker, set_out
from jaxsplit.state import Solution, State, Status
from jaxsplit.stepping.advance import for_side_step, reach
from jaxsplit.stepping.derivatives.adjoints import Adjoint, differentiable
from jaxsplit.stepping.loop import STOPPED, Course, Position
from jaxsplit.stepping.root_finding import at_root, find_root
from jaxsplit.stepping.tolerance import Tolerance
from jaxsplit.systems.system import Phase, System
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import compiled_for
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.function import Function
from jaxsplit.trees import part_of, select

# While it searches, the status is DONE; any other takes no more steps. This one becomes DONE.
_PAST_THE_END = np.int32(-2)
_DONE = np.int32(Status.DONE)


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
    have exact derivatives. With a tolerance, steps shrink to follow the condition too. At a fixed
    step, two zeros of one entry within a step are missed. For a batch, use `jax.vmap`.

    Args:
        system: The equation of motion.
        state: The start.
        t_end: The end of the search, on either side of `state.t`.
        condition: A smooth function from a `State` to one number, or to a vector whose entries
            are all watched. If it gives NaN, the search ends as `NON_FINITE`, unless
            that comes from a body that has merged or escaped.
        max_count: The number of rows. If there are more zeros, the rows hold the first ones and
            the status is `TOO_MANY_CROSSINGS`.
        direction: +1 for zeros where the condition rises with time, -1 where it falls, 0 for both.
        terminal: End the run at the last row's zero, as for an impact, and look for no more.
        **options: Those of `integrate`, except `progress`.

    Returns:
        A `Solution` with `max_count` rows in the order met. Its `entry` says which entry of the
        condition crossed. Unused rows have `ok` false and hold NaN, `t` included. A search from its
        `final`, or from one of its rows, finds the zeros that come after.

    Examples:
        >>> spring, start = js.newtonian(lambda t, x: -x), js.State(1.0, 0.0)
        >>> zeros = js.crossings(spring, start, 6.0, lambda s: s.x, max_count=3)
        >>> (zeros.t / jnp.pi).round(9).tolist()
        [0.5, 1.5, nan]
    """
    max_count = whole_number("max_count", max_count, 1)
    if direction not in (-1, 0, 1):
        raise ValueError(f"direction is {direction!r}: give +1 (rising), -1 (falling) or 0 (both)")
    choices, job = prepare_until(system, state, t_end, **options)
    function = Function.of("condition(state)", condition)
    sizes = max_count, direction, bool(terminal)
    solution, last_good = interruptibly(lambda: _compiled_search(choices, *sizes, job, function))
    report(choices, job, solution, last_good)
    return solution


class _Condition(NamedTuple):
    """The user's condition, as a function of a step's clock and phase."""

    function: Function
    start: Start

    def time(self, t: Any, phase: Phase) -> Any:
        clock = self.start.system.clock
        return t + clock.elapsed(phase) if clock else t

    def of_state(self, state: State) -> jax.Array:
        value = self.function(state)
        is_array = isinstance(value, jax.Array)
        if not is_array or value.ndim > 1 or not value.size or value.dtype.kind != "f":
            raise ValueError(
                f"condition(state) returned {jax.typeof(value).str_short() if is_array else value}"
                ": return one real number, or a vector of them, that passes smoothly through "
                "zero, such as state.x[0] - 1 in place of state.x[0] > 1"
            )
        return value.astype(state.t.dtype).reshape(-1)

    def __call__(self, t: Any, phase: Phase) -> jax.Array:
        return self.of_state(State(*self.start.system.leave(phase), self.time(t, phase)))

    def is_retired(self, t: Any, phase: Phase) -> Any:
        """For each entry, whether it is NaN because a body is gone. It is then not watched."""
        if not self.start.system.has_fates:
            return np.False_
        return jnp.isnan(self(t, phase)) & jnp.isnan(self.start.system.leave(phase)[0]).any()

    def entry(self, entry: Any, t: Any, phase: Phase) -> jax.Array:
        """One entry, whose derivative takes no NaN from those that are retired."""
        system: Any = self.start.system
        if not system.has_fates:
            return self(t, phase)[entry]
        x, v = system.leave(phase)
        state = State(x, v, t)
        finite = system.remaining(state)[1]
        is_same = self.of_state(finite)[entry] == self.of_state(state)[entry]
        return self.of_state(select(is_same, finite, state))[entry]

    def curvature(self, t0: Any, before: Phase, t1: Any, after: Phase) -> Any:
        """Above 1 if an entry bends so much in a step that two zeros could hide in it."""
        (x0, v0), (x1, v1) = map(self.start.system.leave, (before, after))
        h, first, last = t1 - t0, self(t0, before), self(t1, after)

        def inside(s: float) -> jax.Array:
            x, v = _interpolated(s, h, x0, x1, v0, v1, self.start.system.v_is_velocity)
            return abs(self.of_state(State(x, v, t0 + s * h)) - (1 - s) * first - s * last)

        # Two points that share no period with the ends.
        bend, size = jnp.maximum(inside(0.382), inside(0.707)), abs(first) + abs(last)
        return jnp.where(bend > 0, 4 * bend / size, 0).max()


def _interpolated(s: float, h: Any, x0: Any, x1: Any, v0: Any, v1: Any, v_is_rate: bool) -> Any:
    """x and v a fraction s of the way through a step: by Hermite's cubic, if v is x′."""
    x, v = jax.tree.map(lambda a, b: a + s * (b - a), (x0, v0), (x1, v1))
    if v is None or not v_is_rate:
        return x, v

    def bulge(x0: Any, x1: Any, v0: Any, v1: Any) -> Any:
        return s * (1 - s) * ((1 - s) * (h * v0 - (x1 - x0)) - s * (h * v1 - (x1 - x0)))

    return jax.tree.map(jnp.add, x, jax.tree.map(bulge, x0, x1, v0, v1)), v


class _Search(NamedTuple):
    """What one search hands to the next."""

    position: Position
    spent: Any  # for each entry, whether its zero in the step from this node has been dealt with
    last_event: Any


def _next_zero(
    condition: _Condition, direction: Any, adjoint: Adjoint, old: _Search, deadline: Any, looks: Any
) -> tuple[_Search, tuple[Any, Phase, Any]]:
    """Go to the next zero before `deadline`; or, unless it `looks`, just pass all up to there."""
    start, first = condition.start, old.position.node
    stepper, rule, t0 = start.stepper, start.rule, start.rule.t0
    targets = rule.targets(deadline[None], first)

    def is_armed(steps: Any, before: Any) -> Any:
        """For each entry, whether a change of sign in the step from here would be reported."""
        right_side = (before != 0) & (direction * before <= 0)
        return looks & right_side & ~(old.spent & (steps == old.position.steps))

    def stop(steps: Any, earlier: tuple[Any, Phase], later: tuple[Any, Phase]) -> Any:
        before, after = condition(*earlier), condition(*later)
        crosses = is_armed(steps, before) & (jnp.sign(before) * after <= 0)
        return (crosses | (looks & jnp.isnan(after) & ~condition.is_retired(*earlier))).any()

    stop_flow = Flow.of(stop, first.index, (t0, first.phase), (t0, first.phase))
    position, visits = reach(Course(stepper, rule, targets, None, stop_flow), old.position, targets)
    target, (there, _, _, proposal) = part_of((targets, visits), 0)
    whole = rule.segment(stepper, first, position.node, target)
    phase = differentiable(whole, first.phase, position.node.phase, adjoint)
    position = position._replace(node=position.node._replace(phase=phase))
    step = rule.side_segment(stepper, position.node, target, proposal.tick.h)
    before = lax.stop_gradient(condition(step.t0, phase))
    armed, retired = is_armed(position.steps, before), condition.is_retired(step.t0, phase)

    def remaining(t: Any, phase: Phase) -> Any:
        """For each entry, 1 at the start of the step and 0 at its zero."""
        value = condition(t, phase)
        is_broken = jnp.isnan(value) & ~retired
        return jnp.where(armed | is_broken, value / jnp.where(armed, before, 1), 1)

    # A zero at the very end of the step counts, though a side step may round to just short of it.
    nearest = Flow.of(lambda t, phase: remaining(t, phase).min(), t0, phase)
    status = jnp.where(position.status == _DONE, _PAST_THE_END, position.status)
    root = find_root(step, nearest, phase, jnp.where(status == STOPPED, _DONE, status))
    t = step.shortened(root.fraction).end_time()
    entry = jnp.argmin(remaining(t, root.phase)).astype("int32")
    own = Flow.of(lambda t, phase: condition.entry(entry, t, phase), t0, phase)
    root = at_root(for_side_step(adjoint, step), step, own, phase, root)
    t = condition.time(step.shortened(root.fraction).end_time(), root.phase)

    spent = (old.spent & (position.steps == old.position.steps)) | (jnp.arange(len(armed)) == entry)
    passed = jnp.sign(condition(target.t if stepper.in_physical_time else t0, there)) != jnp.sign(
        before
    )
    status = jnp.where(looks, root.status, position.status)
    last_event = jnp.where(looks & (status == _DONE), lax.stop_gradient(t), old.last_event)
    new = _Search(position._replace(status=status), jnp.where(looks, spent, passed), last_event)
    return new, (t, root.phase, entry)


@compiled_for(0, 1, 2, 3, check=lambda *args: raise_for_run(*args[4][:6]))
def _compiled_search(*args: Any) -> tuple[Solution, Any]:
    *choices, job, function = args
    return in_one_piece(functools.partial(_search, *choices), job.state.x, job, function)


def _search(
    options: Options, max_count: int, direction: int, terminal: bool, job: Job, function: Function
) -> tuple[Solution, Any]:
    start = set_out(options, job := loops.varying(job))
    row, _ = row_maker(options, job, start, max_count)
    t_start, t_end, last_event = lax.stop_gradient(
        (start.cursor.shown[2], job.ts, start.cursor.last_event)
    )
    condition, phase = _Condition(function, start), start.cursor.phase
    if isinstance(start.rule, Tolerance) and job.tol is not None:
        resolution = Flow.of(condition.curvature, t_start, phase, t_start, phase)
        start = start._replace(rule=dataclasses.replace(start.rule, resolution=resolution))
        condition = condition._replace(start=start)
    forward = jnp.where(t_end >= t_start, 1, -1).astype(t_end.dtype)
    rounding = forward * jnp.finfo(t_end.dtype).eps * (abs(t_start) + abs(t_end))

    # The first search passes a zero at the start, or up to the last that has been reported.
    skipped = forward * jnp.fmax(forward * t_start, forward * last_event) + 16 * rounding
    adjoint = options.adjoint._replace(segments=max_count)

    def search(old: _Search, number: Any) -> tuple[_Search, Any]:
        deadline = jnp.where(number > 0, t_end + 2 * rounding, skipped)
        deadline = forward * jnp.minimum(forward * deadline, forward * (t_end + 2 * rounding))
        new, (t, phase, entry) = _next_zero(
            condition, direction * forward, adjoint, old, deadline, number > 0
        )
        ok = new.position.status == _DONE
        # One more search than there are rows tells whether any zero is left out.
        new = new._replace(last_event=jnp.where(number > max_count, old.last_event, new.last_event))
        fields = {"t": jnp.where(ok, t, jnp.nan), "entry": jnp.where(ok, entry, -1)}
        return new, fields | row(t, phase, ok)

    first = _Search(start.position, condition(t_start, phase) > jnp.inf, last_event)
    (end, _, last_event), rows = loops.scan(search, first, jnp.arange(max_count + 2 - terminal))
    status = end.status
    if not terminal:
        status = jnp.where(status == _DONE, np.int32(Status.TOO_MANY_CROSSINGS), status)
    is_ahead = forward * (last_event - start.rule.t0 - start.rule.elapsed(end.node)) >= 0
    final = start.final(end.node, jnp.where(is_ahead, last_event, jnp.nan))
    rows = jax.tree.map(lambda column: column[1 : max_count + 1], rows)
    status = jnp.where(status == _PAST_THE_END, _DONE, status)
    return Solution(**rows, status=status, final=final, **start.diagnostics(end)), final.t
