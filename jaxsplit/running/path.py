"""A run as a function of time: Chebyshev series on pieces whose lengths follow the motion."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.arrays import as_float_array, is_concrete, whole_number
from jaxsplit.astropy_units import times_in_units_of
from jaxsplit.backends.lowering import in_one_piece
from jaxsplit.running.arguments import prepare_until
from jaxsplit.running.reports import report
from jaxsplit.running.run import Job, Options, row_maker, set_out
from jaxsplit.state import Solution, State, Status
from jaxsplit.stepping.adaptive.error_parts import power
from jaxsplit.stepping.advance import advance
from jaxsplit.stepping.derivatives.adjoints import Adjoint
from jaxsplit.stepping.loop import Course, Position
from jaxsplit.systems.system import System
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import compiled, compiled_for, own_settings
from jaxsplit.tracing.differentiation import with_probe
from jaxsplit.tracing.passes.switches import smooth
from jaxsplit.trees import PyTree, pytree, select

DEGREE = 16
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, DEGREE))
_MARGIN = 1 / 8  # of an end piece: the stages of another run's step reach past that run's ends
_PIECES_AT_ONCE = 64
_PIECES_WHEN_TRACED = 1024
_MOST_PIECES = 2**20
_SIDE_STEP_ROUNDINGS = 16
_TANGENT_ALLOWANCE = 100


@pytree
class Path:
    """Call it with a time, or an array of times, for the `State` there.

    Attributes:
        t0: The start of the span.
        t_end: Its end, which is short of the one asked for unless `status` is `DONE`.
        status: A `Status`, as in `Solution`.
    """

    t0: Any
    t_end: Any
    status: Any
    starts: Any  # of the pieces, as distances from t0; infinite for those not in use
    lengths: Any
    series: tuple[PyTree, PyTree]  # for x and v; the axes begin with the piece and the degree

    @own_settings()
    def __call__(self, t: Any) -> State:
        (t,) = times_in_units_of({}, t=as_float_array(t, "t"))
        if all(map(is_concrete, (t, self.t0, self.t_end))):
            low, high = sorted((float(self.t0), float(self.t_end)))
            slack = 4 * np.finfo(self.lengths.dtype).eps * max(abs(low), abs(high))
            if np.any((np.asarray(t) < low - slack) | (np.asarray(t) > high + slack)):
                raise ValueError(
                    f"this path spans t = {low:.10g} to {high:.10g}, with the status "
                    f"{Status(int(self.status)).name}: ask for times within that, or make it longer"
                )
        with smooth():
            x, v = _evaluate(self, t)
        return State(x, v, t)


@compiled
def _evaluate(path: Path, t: Any) -> tuple[PyTree, PyTree]:
    distance = jnp.where(path.t_end < path.t0, path.t0 - t, t - path.t0).astype(path.lengths.dtype)
    piece = jnp.searchsorted(path.starts[1:], distance, side="right", method="scan_unrolled")
    u = 2 * (distance - path.starts[piece]) / path.lengths[piece] - 1
    reach = 1 + 2 * _MARGIN * (path.status == Status.DONE) + 8 * jnp.finfo(u.dtype).eps
    u = jnp.where(abs(u) <= reach, u, jnp.nan)

    def clenshaw(series: jax.Array) -> jax.Array:
        terms = jnp.moveaxis(series[piece], u.ndim, 0)
        z = u.reshape(u.shape + (1,) * (series.ndim - 2))
        first = terms[-1]
        second: Any = 0
        for k in range(DEGREE - 1, 0, -1):
            first, second = terms[k] + 2 * z * first - second, first
        return terms[0] + (z * first - second)

    return jax.tree.map(clenshaw, path.series)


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
    # At a fixed step, the watch tells how accurate the pieces need be.
    watched = choices._replace(check=job.tol is None)
    front = _first_front(watched, job)
    parts: list[_Piece] = []
    while not parts or not front.is_finished:
        is_open_ended = is_concrete(front.is_finished) and pieces is None
        count = _PIECES_AT_ONCE if is_open_ended else pieces or _PIECES_WHEN_TRACED
        front, part, solution = _extend(watched, count, job, front)
        parts.append(part)
        if not is_open_ended or count * len(parts) >= _MOST_PIECES:
            break
    report(choices, job, solution, front.t)
    return _joined(parts, job.state.t, front, solution.status)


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
    adjoint: Adjoint, course: Course, position: Position, ts: Any
) -> tuple[PyTree, Position]:
    """The series through the rows at the times `ts`, and the position after them."""

    def transformed(rows: jax.Array) -> jax.Array:
        matrix = _TO_SERIES.astype(jnp.finfo(rows.dtype).dtype)
        return jnp.tensordot(matrix, rows - rows[0], 1).at[0].add(rows[0])

    course = course._replace(targets=course.rule.targets(ts, position.node))
    end, rows = advance(course, position, adjoint)
    return jax.tree.map(transformed, (rows["x"], rows["v"])), end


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
def _extend(
    options: Options, count: int, job: Job, front: _Front
) -> tuple[_Front, _Piece, Solution]:
    """Try `count` pieces. One that is too long, or not needed, starts at infinity."""
    return in_one_piece(functools.partial(_try_pieces, options, count), job.state.x, job, front)


def _try_pieces(
    options: Options, count: int, job: Job, front: _Front
) -> tuple[_Front, _Piece, Solution]:
    start = set_out(options, job := loops.varying(job))
    row, _ = row_maker(options, job, start, count * (DEGREE + 1))
    t0, t_end, tol = lax.stop_gradient((job.state.t, job.ts, job.tol))
    direction, eps = jnp.where(t_end < t0, -1, 1), jnp.finfo(t0.dtype).eps
    # No piece is short enough to smooth the rounding of a long side step, as of a Kepler drift.
    side_step = _SIDE_STEP_ROUNDINGS * lax.stop_gradient(start.rule.dt) if tol is None else 0
    shortest = 64 * eps * (abs(t0) + abs(t_end))
    fit = functools.partial(_series, options.adjoint._replace(segments=count * (DEGREE + 1)))

    course = Course(start.stepper, start.rule, None, row)  # type: ignore[arg-type]

    def attempt(old: _Front) -> tuple[_Front, _Piece]:
        rest = direction * (old.goal - old.t)
        length = jnp.where(rest <= old.length, rest, jnp.minimum(old.length, rest / 2))
        t = jnp.where(length == rest, old.goal, old.t + direction * length)
        ts = (old.t + (t - old.t) * ((1 + _NODES) / 2).astype(t.dtype)).at[-1].set(t)
        # At a rest point the motion is smooth on any piece, but its derivatives are not.
        (series, end), probe = with_probe(fit, course, old.position, lax.stop_gradient(ts))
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
    status = jnp.where(front.is_finished, front.status, np.int32(Status.TOO_MANY_PIECES))
    return front, pieces, Solution(None, None, None, None, status, **start.diagnostics(front[0]))


def _joined(parts: list[_Piece], t0: Any, front: _Front, status: Any) -> Path:
    """The pieces that stand, in order. Their count is a power of 2, so that few shapes compile."""
    leaves = jax.tree.leaves(parts)
    xp: Any = np if all(map(is_concrete, leaves)) else jnp
    pieces = jax.tree.map(lambda *columns: xp.concatenate(columns), *parts)
    starts = lax.stop_gradient(pieces.start)
    order = xp.argsort(starts)
    if is_concrete(used := starts < np.inf):
        count = 2 ** max(int(used.sum()) - 1, 7).bit_length()
        order = order[np.minimum(np.arange(count), len(order) - 1)]
        starts = xp.where(np.arange(count) < used.sum(), starts[order], np.inf)
    else:
        starts = starts[order]
    lengths, series = jax.tree.map(lambda a: jnp.asarray(a[order]), pieces[1:])
    t0, status = lax.stop_gradient(t0), jnp.asarray(status, "int32")
    return Path(t0, front.t, status, jnp.asarray(starts), lengths, series)
