"""Make a run into a `Path`, on pieces whose lengths follow the motion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.arrays import is_concrete, whole_number
from jaxsplit.backends.lowering import in_one_piece
from jaxsplit.paths import DEGREE, Path, nodes, series_through
from jaxsplit.running.arguments import prepare_until
from jaxsplit.running.reports import report
from jaxsplit.running.run import Job, Options, row_maker, set_out
from jaxsplit.state import Solution, State, Status
from jaxsplit.stepping.adaptive.error_parts import power
from jaxsplit.stepping.advance import advance
from jaxsplit.stepping.derivatives.adjoints import Adjoint
from jaxsplit.stepping.loop import LoopTask, Position
from jaxsplit.systems.system import System
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import compiled_for
from jaxsplit.tracing.differentiation import with_probe
from jaxsplit.trees import PyTree, part_of, select

_PIECES_AT_ONCE = 64
_PIECES_WHEN_TRACED = 1024
_MOST_PIECES = 2**20
_SIDE_STEP_ROUNDINGS = 16
_TANGENT_ALLOWANCE = 100


def path(
    system: System, state: State, t_end: Any, *, pieces: int | None = None, **options: Any
) -> Path:
    """The motion from `state` to `t_end`, as a function of time.

    `path(t)` is as accurate as the steps, and costs no force call. It is a pytree, and has
    derivatives by the time, the start and the system's parameters.

    Args:
        system: The equation of motion.
        state: The start.
        t_end: The end of the span, on either side of `state.t`.
        pieces: Under `jit` or `vmap`, where sizes are fixed in advance, the room for polynomial
            pieces: 1,024 by default, and a turn of an orbit takes 5 to 50. If they run out, the
            status is `TOO_MANY_PIECES` and later times give NaN. Otherwise the limit is 2²⁰.
        **options: Those of `integrate`, except `save` and `progress`.

    Returns:
        A `Path`. Call it with a time or an array of times, for the `State` there.

    Examples:
        >>> swing = js.path(js.newtonian(lambda t, x: -x), js.State(1.0, 0.0), 10.0)
        >>> print(f"{swing(jnp.pi).x:.9f} {jax.grad(lambda t: swing(t).x)(jnp.pi / 2):.9f}")
        -1.000000000 -1.000000000
    """
    pieces = None if pieces is None else whole_number("pieces", pieces, 1)
    if options.get("save") is not None:
        raise ValueError("a path keeps the whole state and takes no save=: apply that to path(t)")
    choices, job = prepare_until(system, state, t_end, **options)
    make, made = functools.partial(_made, pieces), None
    if job.tol is not None and job.system.has_test_particles:
        from jaxsplit.running.particles.path import path_with_particles  # as in `integrate`

        made = path_with_particles(make, choices, job)
    # At a fixed step, the watch tells how accurate the pieces need be.
    watched = choices._replace(check=job.tol is None)
    found, errors = made or make(lambda function, sizes, *own: function(watched, *sizes, job, *own))
    report(
        choices, job, Solution(None, None, None, None, found.status, step_error=errors), found.t_end
    )
    return found


def _made(pieces: int | None, call: Callable[..., Any]) -> tuple[Path, Any]:
    """A path and its `step_error`. `call` gives a function its options and its job, or a batch."""
    front = call(_first_front, ())
    parts: list[_Piece] = []
    t0 = front.t
    while not parts or not front.is_finished.all():
        is_open_ended = is_concrete(front.is_finished) and pieces is None
        count = _PIECES_AT_ONCE if is_open_ended else pieces or _PIECES_WHEN_TRACED
        front, part, errors = call(_extend, (count,), front)
        parts.append(part)
        if not is_open_ended or count * len(parts) >= _MOST_PIECES:
            break
    return _joined(parts, t0, front), errors


class _Front(NamedTuple):
    """Where the pieces have got to."""

    position: Position
    t: Any
    length: Any  # to try next
    extent: Any  # for each row of x and v, the largest change within a piece so far
    goal: Any  # t_end, or the last good time of a run that failed
    status: Any
    is_finished: Any


class _Piece(NamedTuple):
    start: Any
    length: Any
    series: PyTree


@compiled_for(0)
def _first_front(options: Options, job: Job) -> _Front:
    position = in_one_piece(lambda job: set_out(options, job).position, job.state.x, job)
    t, t_end = lax.stop_gradient((job.state.t, job.ts))
    extent, status = 0 * _sizes((job.state.x, job.state.v)), position.status
    return _Front(position, t, abs(t_end - t), extent, t_end, status, status != Status.DONE)


def _series(
    adjoint: Adjoint, task: LoopTask, position: Position, ts: Any
) -> tuple[PyTree, Position]:
    """The series through the rows at the times `ts`, and the position after them."""
    task = task._replace(targets=task.rule.targets(ts, position.node))
    end, rows = advance(task, position, adjoint)
    return jax.tree.map(series_through, (rows["x"], rows["v"])), end


def _sizes(tree: PyTree) -> jax.Array:
    """The size of each row of each array, such as a body's position."""
    rows = [abs(jnp.atleast_1d(leaf)).max(-1).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(rows)


def _terms(series: PyTree, *degrees: int) -> Any:
    return sum(_sizes([leaf[k] for leaf in jax.tree.leaves(series)]) for k in degrees)


def _excess(series: PyTree, allowed: Any) -> jax.Array:
    """The last terms over what is allowed, and some before them. NaN, as of a body that is gone,
    does not count."""
    terms = jnp.stack([_terms(series, -1, -2), _terms(series, -5, -6)])
    return jnp.nanmax(terms / allowed, 1, initial=0)


@compiled_for(0, 1)
def _extend(options: Options, count: int, job: Job, front: _Front) -> tuple[_Front, _Piece, Any]:
    """Try `count` pieces. One that is too long, or not needed, starts at infinity."""
    return in_one_piece(functools.partial(_try_pieces, options, count), job.state.x, job, front)


def _try_pieces(
    options: Options, count: int, job: Job, front: _Front
) -> tuple[_Front, _Piece, Any]:
    start = set_out(options, job := loops.varying(job))
    row, _ = row_maker(options, job, start, count * (DEGREE + 1))
    t0, t_end, tol = lax.stop_gradient((job.state.t, job.ts, job.tol))
    direction, eps = jnp.where(t_end < t0, -1, 1), jnp.finfo(t0.dtype).eps
    # No piece is short enough to smooth the rounding of a long side step, as of a Kepler drift.
    side_step = _SIDE_STEP_ROUNDINGS * lax.stop_gradient(start.rule.dt) if tol is None else 0
    shortest = 64 * eps * (abs(t0) + abs(t_end))
    fit = functools.partial(_series, options.adjoint._replace(segments=count * (DEGREE + 1)))

    task = LoopTask(start.stepper, start.rule, None, row)  # type: ignore[arg-type]

    def attempt(old: _Front) -> tuple[_Front, _Piece]:
        rest = direction * (old.goal - old.t)
        length = jnp.where(rest <= old.length, rest, jnp.minimum(old.length, rest / 2))
        t = jnp.where(length == rest, old.goal, old.t + direction * length)
        ts = (old.t + (t - old.t) * nodes().astype(t.dtype)).at[-1].set(t)
        # At a rest point the motion is smooth on any piece, but its derivatives are not.
        (series, end), probe = with_probe(fit, task, old.position, lax.stop_gradient(ts))
        still, probe = lax.stop_gradient((series, probe[0]))
        accuracy = tol
        if tol is None:
            accuracy = jnp.fmin(jnp.nanmin(start.diagnostics(end)["step_error"]), 1e-6)
        accuracy = jnp.maximum(accuracy, eps**0.83) + start.system.error_norm.force_error
        change, clock = _terms(still, 1, 2, 3), 4 * eps * (abs(t) + side_step) / length
        extent = jnp.fmax(old.extent, change)
        rounding = 16 * eps * (_terms(still, 0) + jnp.nanmean(extent)) + clock * change
        excess, earlier = jnp.maximum(
            _excess(still, accuracy * extent + rounding),
            _excess(probe, _TANGENT_ALLOWANCE * (accuracy + clock) * _terms(probe, 0, 1, 2)),
        )
        # A body that vanishes within the piece would be lost from its start.
        before = _sizes(start.system.leave(old.position.node.phase))
        excess = jnp.where((jnp.isnan(change) > jnp.isnan(before)).any(), 1e9, excess)

        has_failed = end.failure != Status.DONE
        stands = ~has_failed & ((excess <= 1) | (length <= shortest))
        last_good = lax.stop_gradient(start.rule.t0) + end.failure_time
        goal = jnp.where(has_failed, last_good, old.goal)
        factor = jnp.clip(power(excess * 30, -1 / DEGREE), 0.2, 2)
        # If earlier terms are small too, the last ones are noise, and say nothing of the length.
        least = jnp.where(earlier <= 1, 1.3, 0.8) * stands
        factor = jnp.where(excess > 1e6, 0.2, jnp.maximum(factor, least))
        position, t, extent = select(stands, (end, t, extent), (old.position, old.t, old.extent))
        is_over = (direction * (goal - t) <= 0) | (has_failed & (length <= shortest))
        status = jnp.where(has_failed, end.failure, old.status)
        following = jnp.maximum(length * factor, shortest)
        new = _Front(position, t, following, extent, goal, status, is_over)
        piece = _Piece(direction * (old.t - t0), jnp.where(length > 0, abs(t - old.t), 1), series)
        return new, select(stands, piece, unused)

    def turn(old: _Front, _: None) -> tuple[_Front, _Piece]:
        return loops.cond(old.is_finished, lambda: (old, unused), lambda: attempt(old))

    blank = row.blank((), (DEGREE + 1,))
    unused = _Piece(jnp.full_like(t0, jnp.inf), jnp.ones_like(t0), (blank["x"], blank["v"]))
    front, pieces = loops.scan(turn, front, None, length=count)
    return front, pieces, start.diagnostics(front.position)["step_error"]


def _joined(parts: list[_Piece], t0: Any, front: _Front) -> Path:
    """The pieces that stand, in order. Their count is a power of 2, so that few shapes compile."""
    xp: Any = np if all(map(is_concrete, jax.tree.leaves(parts))) else jnp
    pieces = jax.tree.map(lambda *columns: xp.concatenate(columns, t0.ndim), *parts)
    starts = pieces.start if xp is np else lax.stop_gradient(pieces.start)
    if xp is np:
        count = 2 ** max(int((starts < np.inf).sum(-1).max()) - 1, 7).bit_length()
        starts = np.pad(starts, [(0, 0)] * t0.ndim + [(0, count)], constant_values=np.inf)
    order = xp.argsort(starts)[..., : count if xp is np else None]
    batch = np.ix_(*map(range, order.shape))[:-1]
    kept = part_of(pieces[1:], (*batch, xp.minimum(order, pieces.start.shape[-1] - 1)))
    status = xp.where(front.is_finished, front.status, np.int32(Status.TOO_MANY_PIECES))
    return Path(t0, front.t, *jax.tree.map(jnp.asarray, (status, starts[*batch, order], *kept)))
