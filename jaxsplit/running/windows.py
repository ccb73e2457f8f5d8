"""Tabulate the massive bodies one window of time after another, so that memory stays bounded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.gravity.contacts import length
from jaxsplit.running.run import Job, Options, run
from jaxsplit.state import Fates, State, Status
from jaxsplit.systems.bodies import ephemeris
from jaxsplit.systems.bodies.collisions import as_collisional
from jaxsplit.systems.bodies.ephemeris import BodyTable
from jaxsplit.systems.bodies.mergers import Spheres

PIECES = 256
_ROUNDINGS = 64
_SAMPLES_AT_ONCE = 2**15  # in pairs of bodies


class Frontier(NamedTuple):
    """How far the massive bodies have been tabulated. Each window has its own time, from 0."""

    state: State
    elapsed: Any
    pace: Any  # the longest window in which the pieces should meet the tolerance
    obstacle: Any  # a span within which lies an event or a failure; or infinity
    status: Any
    step_error: Any
    steps: Any


class Window(NamedTuple):
    """A span, perhaps empty, in which the massive bodies neither merge nor escape."""

    table: BodyTable
    span: Any
    bodies: Spheres  # at its start
    fates: Fates | None


def _separations(x: Any) -> Any:
    return jnp.where(jnp.eye(x.shape[1], dtype=bool), jnp.inf, length(x[:, None] - x[..., None]))


def first_frontier(job: Job, status: Any) -> Frontier:
    """That of the job's start. The first pace is a guess, from the quickest free fall."""
    system, t = as_collisional(job.system), job.state.t
    bodies = system.recalled(job.state)[0]
    apart = _separations(bodies.x)
    fall = (apart * jnp.sqrt(apart / (system.G * bodies.masses))).min()
    pace = PIECES * 4 * job.tol ** (1 / 9) * jnp.where(fall > 0, fall, jnp.inf)
    state = job.state.replace(t=0 * t)
    return Frontier(state, 0 * t, pace, t + jnp.inf, status, 0 * bodies.masses, jnp.int32(0))


def next_window(options: Options, job: Job, old: Frontier, rest: Any) -> tuple[Window, Frontier]:
    """Sample the longest span that is likely to do, and keep the pieces up to the first bad one.

    An event spoils the pieces about it. Ever shorter windows close in on it, until it is so near
    that the run which makes the next one takes it as having happened at the start.
    """
    eps, system = jnp.finfo(rest.dtype).eps, as_collisional(job.system)
    span = jnp.minimum(jnp.minimum(old.pace, old.obstacle), abs(rest))
    spacing = jnp.sign(rest) * span / (2 * PIECES)
    ts = spacing * jnp.arange(2 * PIECES + 1, dtype=rest.dtype)
    samples = run(options, job._replace(state=old.state, ts=ts))[0]
    bodies = system.recalled(samples.state(0))[0]
    is_there = bodies.is_there[:, None]
    is_sound = samples.ok & (jnp.isnan(samples.x) != is_there).all((1, 2))
    x = jnp.where(is_sound[:, None, None], jnp.where(is_there, samples.x, bodies.x.T), jnp.nan)
    v = jnp.where(is_there, samples.v, 0)

    def rates(sample: tuple[Any, Any]) -> tuple[Any, Any]:
        def pull(x: Any, v: Any) -> Any:
            return jnp.where(is_there, now.acceleration(0 * rest, x, v), 0)

        return jax.jvp(pull, sample, (sample[1], pull(*sample)))

    now = system.among(bodies)
    at_once = min(len(ts), max(1, _SAMPLES_AT_ONCE // len(is_there) ** 2))
    higher = lax.map(rates, (x, v), batch_size=at_once)
    place, speed, pull, jerk = (u.swapaxes(1, 2) for u in (x, v, *higher))
    positions, errors = ephemeris.fitted(place, speed, pull, spacing)
    velocities = ephemeris.fitted(speed, pull, jerk, spacing)[0]

    size = _separations(bodies.x).min(0)
    rounding = _ROUNDINGS * (length(bodies.x) + size) + 4 * span * length(bodies.v)
    ratios = (errors / (job.tol * size + eps * rounding)).max(1)
    count = jnp.argmin(jnp.append(ratios <= 1, False)).astype("int32")
    table = BodyTable(positions, velocities, 2 * spacing, count)
    covered = table.length * count.astype(rest.dtype)

    factor = jnp.clip(0.85 * jnp.nanmax(ratios, initial=0) ** (-1 / 9), 0.25, 4)
    pace = jnp.where((factor < 1) | (span == old.pace), span * factor, old.pace)
    obstacle = jnp.where(old.obstacle > abs(covered), old.obstacle - abs(covered), jnp.inf)
    is_blocked = jnp.isnan(jnp.append(ratios, 0)[count])
    obstacle = jnp.where(is_blocked, 4 * abs(spacing), obstacle)
    is_stuck = ~samples.ok[0] | (jnp.minimum(pace, obstacle) <= 1e-4 * eps * abs(old.elapsed))
    failure = jnp.where(samples.status == 0, jnp.int32(Status.STEP_TOO_SMALL), samples.status)

    fates = samples.fates
    if fates is not None:
        has_gone = jnp.isnan(old.state.x).all(-1)
        fates = fates._replace(t=jnp.where(has_gone, fates.t, job.state.t + old.elapsed + fates.t))
    state = samples.state(2 * count).replace(t=old.state.t, aux=fates)
    new = Frontier(
        jax.tree.map(
            lambda a, b: jnp.where(samples.ok[0], a, b), state, old.state.replace(aux=fates)
        ),
        old.elapsed + covered,
        pace,
        obstacle,
        jnp.where(is_stuck & (count < PIECES), failure, 0),
        jnp.fmax(old.step_error, samples.step_error),
        old.steps + (samples.steps * count // PIECES).astype("int32"),
    )
    return Window(table, covered, bodies, fates), new
