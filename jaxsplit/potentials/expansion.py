"""The potential of a multipole expansion: splines in ln r and in t, times spherical harmonics."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from scipy.interpolate import BSpline, make_interp_spline

from jaxsplit.arrays import dot, is_concrete
from jaxsplit.models import Option
from jaxsplit.potentials.harmonics import harmonics, terms_of
from jaxsplit.potentials.poisson import DEGREE, SPACING, Radial, pieces
from jaxsplit.potentials.potential import Potential, in_space, on_rows, zero_at_infinity
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import compiled_for
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.trees import row_at, total

_TIME_DEGREE = 5
_MARGIN = 1 / 8  # of an end piece: the stages of a run's last step reach past its end


class Timeline(NamedTuple):
    """B-splines in time.

    Attributes:
        times: The ends of their pieces.
        weights: For each piece and each spline over it, coefficients in the fraction of the piece.
    """

    times: Any
    weights: Any


def timeline_through(times: np.ndarray) -> tuple[Timeline, np.ndarray]:
    """For these rising times; and the matrix from values at them to the splines' coefficients."""
    degree = min(_TIME_DEGREE, len(times) - 1)
    through = make_interp_spline(times, np.eye(len(times)), degree)
    ends, each = np.unique(through.t), BSpline(through.t, np.eye(len(times)), degree)
    count, factorials = len(ends) - 1, np.cumprod([1, *range(1, degree + 1)])
    piece = np.arange(count)[:, None]
    weights = [
        each(ends[:-1], n)[piece, piece + np.arange(degree + 1)] * np.diff(ends)[:, None] ** n
        for n in range(degree + 1)
    ]
    return Timeline(ends, np.stack(weights, -1) / factorials), through.c


def _powers(u: Array, count: int) -> Array:
    return lax.cumprod(jnp.where(np.arange(count) == 0, 1, u))


def in_time(timeline: Timeline, t: Any, at_row: Any) -> Any:
    """The spline whose coefficients are `at_row(i)`. Outside its span it is NaN."""
    times, t = timeline.times, jnp.asarray(t, timeline.times.dtype)
    piece = jnp.searchsorted(times[1:-1], t, side="right", method="scan_unrolled")
    start, end = lax.dynamic_slice_in_dim(times, piece, 2)
    u = (t - start) / (end - start)
    u = jnp.where(abs(u - 0.5) <= 0.5 + _MARGIN, u, np.nan)
    weights = row_at(timeline.weights, piece)
    rows = piece + np.arange(len(weights), dtype=piece.dtype)

    def add(so_far: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return so_far + term[0] * at_row(term[1]), None

    zeros = jnp.zeros_like(jax.eval_shape(at_row, piece))
    return loops.scan(add, zeros, (dot(weights, _powers(u, len(weights))[None]), rows))[0]


def _radial_values(log_r: Array, t: Array, tables: tuple[Radial, Timeline | None]) -> Array:
    (radial, timeline), real = tables, log_r.dtype
    count, shape = radial.splines.shape[1] - DEGREE, radial.splines.shape[2:]
    place = (log_r - radial.start) * (1 / SPACING)
    inside = jnp.where(place < 0, 0, jnp.where(place > count, count, place))
    knot = jnp.minimum(jnp.floor(inside), count - 1)
    # The rises of the monopole go with the sums of all the later B-splines.
    matrices = np.stack([pieces(), np.cumsum(pieces()[::-1], 0)[::-1] - pieces()], 1).astype(real)
    weights = dot(jnp.asarray(matrices), _powers(inside - knot - 0.5, DEGREE + 1)[None, None])
    is_first, knot = np.arange(np.prod(shape)).reshape(shape) == 0, knot.astype("int32")
    power = jnp.where(place < 0, radial.powers[0], radial.powers[1])
    growth = jnp.expm1(power * SPACING * (place - inside))

    def at_row(row: Any) -> Array:
        def add(so_far: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            first = row, knot + term[1], np.int32(0), np.int32(0)
            coefficients = lax.dynamic_slice(radial.splines, first, (1, 1, *shape))[0, 0]
            return so_far + jnp.where(is_first, term[0][1], term[0][0]) * coefficients, None

        steps = weights, np.arange(DEGREE + 1, dtype="int32")
        values = loops.scan(add, jnp.zeros(shape, real), steps)[0]
        base = lax.dynamic_slice(radial.monopole, (row, knot), (1, 1))[0, 0]
        inner, outer = row_at(radial.slopes, row)
        beyond = jnp.where(place < 0, inner, outer) * (growth / power)
        return values + jnp.where(is_first, base + beyond, values * growth)

    return at_row(np.int32(0)) if timeline is None else in_time(timeline, t, at_row)


_radial = jax.custom_jvp(_radial_values)


@functools.partial(_radial.defjvp, symbolic_zeros=True)
def _radial_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Slopes are taken forwards, beside the values, so that a force reads the table only once."""
    (log_r, t, tables), one = primals, jnp.ones_like(primals[0])
    values, slopes = jax.jvp(lambda log_r: _radial_values(log_r, t, tables), [log_r], [one])
    parts = [] if isinstance(tangents[0], SymbolicZero) else [slopes * tangents[0]]
    if tables[1] is not None and not isinstance(tangents[1], SymbolicZero):
        parts.append(
            jax.jvp(lambda t: _radial_values(log_r, t, tables), [t], [one])[1] * tangents[1]
        )
    moving, dots = Moving.of(tables, tangents[2])
    if dots:
        parts.append(moving.jvp(lambda tables: _radial_values(log_r, t, tables), dots)[1])
    return values, total(parts) if parts else jnp.zeros_like(values)


@compiled_for(0, 1)  # Outside `jit`, its loops would be compiled on every call.
def _summed(lmax: int, symmetry: str | None, tables: Any, t: Array, x: Array) -> Array:
    def one(t: Array, x: Array) -> Array:
        square = dot(x, x)
        r = jnp.sqrt(jnp.where(square == 0, jnp.finfo(x.dtype).tiny ** 0.5, square))
        values = _radial(jnp.log(r), t, tables)
        return jnp.sum(values * harmonics(x * (1 / r), terms_of(lmax, symmetry)))

    return on_rows(one, t, x)


@zero_at_infinity
def _multipole(
    t: Any, x: Array, lmax: int, symmetry: str | None, times: Any, weights: Any, **radial: Array
) -> Array:
    timeline = None if times is None else Timeline(times, weights)
    if timeline is not None and is_concrete(t) and is_concrete(times):
        first, last = np.asarray(times)[[0, -1]]
        if np.any(abs(np.asarray(t) - (first + last) / 2) > (last - first) * 0.500001):
            raise ValueError(
                f"this multipole spans t = {first:.10g} to {last:.10g}: ask for a time within that"
            )
    t = jnp.asarray(0 if timeline is None else t, x.dtype)
    return _summed(lmax, symmetry, (Radial(**radial), timeline), t, in_space(x))


def expansion(
    lmax: int, symmetry: str | None, radial: Radial, timeline: Timeline | None
) -> Potential:
    """The potential with these tables."""
    times, weights = timeline or (None, None)
    options = {"lmax": Option(lmax), "symmetry": Option(symmetry)}
    return Potential._of(_multipole, **options, times=times, weights=weights, **radial._asdict())
