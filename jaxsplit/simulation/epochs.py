"""Carrying bodies that were given at different epochs to one."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.files.inputs import Columns, Inputs, Source, date_of, gather
from jaxsplit.files.quantities import SPEED, TIME
from jaxsplit.files.readers.elements import turned
from jaxsplit.files.readers.visitors import FRAMES, Visitors, rows_of
from jaxsplit.files.tables import Table, converted, stacked
from jaxsplit.files.text import some
from jaxsplit.forces import post_newtonian
from jaxsplit.orbits import units as si
from jaxsplit.running.batch import integrate_batch
from jaxsplit.running.path import Path, path
from jaxsplit.state import State
from jaxsplit.systems.nbody import nbody
from jaxsplit.systems.newtonian import newtonian
from jaxsplit.warn import warn_of

_TOLERANCE = 1e-11  # the asteroids' pull, which is left out, makes far more


def read_inputs(
    sources: Source | Sequence[Source],
    units: str | None = None,
    columns: Columns = None,
    *,
    moon: bool = False,
) -> Table:
    """Join the inputs of `io.run` into one `Table`.

    Tables are converted to one set of units, and taken to share their axes, origin and time.
    The orbits of a catalogue, and the first row of a Horizons file, join the solar system in its
    frame. All bodies are then integrated to the epoch of the first such row, which becomes t = 0.
    What is passed over or assumed is told in a `UserWarning`, and kept in `.notes`.

    Args:
        sources: One or more of `"solar-system"`, the path of a Horizons file or of anything that
            `read_bodies` reads, a `Table`, `orbits.Bodies` or an `Ephemeris`.
        units: As in `read_bodies`. By default the result has the units of the first table.
        columns: As in `read_bodies`, for every table among the sources.
        moon: Whether `"solar-system"` has the Earth and the Moon apart.

    Examples:
        >>> js.io.read_inputs("solar-system", units="au-yr").state.v[3].round(2).tolist()
        [-6.29, -1.01, -0.44]
    """
    inputs = gather(sources, units, columns, moon=moon)
    warn_of(notes := (*inputs.notes, *inputs.doubts))
    return dataclasses.replace(at_one_epoch(inputs, lambda message: None), notes=notes)


def at_one_epoch(inputs: Inputs, report: Callable[[str], None]) -> Table:
    """Add each visitor at its own epoch, ending at that of the first. Notes are reported too."""
    for note in inputs.notes:
        report(f"{'note':<10}{note}")
    table = inputs.table
    if not inputs.visitors:
        return table
    visitors = stacked([_turned(group, table) for group in inputs.visitors])
    epochs = np.concatenate([group.epochs for group in inputs.visitors])
    epoch = float(epochs[0])
    others = np.count_nonzero(epochs != epoch)
    if others or epoch != date_of(table):
        carried = (
            f" and {others:,} {'bodies of other epochs' if others > 1 else 'body of another epoch'}"
        )
        report(
            f"Carrying the planets{carried if others else ''} to JD {epoch}, the epoch of "
            f"{visitors.names[0]}"
        )

    assert table.units
    times = (epochs - date_of(table)) * si.DAY / table.units.size(TIME)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # failures are told by name
        planets, start = _joined_at(table, visitors, inputs.visitors, times)
    parts = [dataclasses.replace(t, state=s) for t, s in [(table, planets), (visitors, start)]]
    return dataclasses.replace(stacked(parts), epoch=epoch, notes=inputs.notes)


def _joined_at(
    table: Table, visitors: Table, groups: list[Visitors], times: np.ndarray
) -> tuple[State, State]:
    """The planets and the visitors at the first of the visitors' times.

    It is done with relativity, as the aim is their true places, whatever the run itself models.
    """
    assert table.units
    order = np.argsort(-table.masses, kind="stable")
    gm, c = table.G * table.masses[order], si.LIGHT_SPEED / table.units.size(SPEED)
    system = nbody(gm, extra=post_newtonian(gm[0], c))
    planets, (dates, date_of_row) = table.state, np.unique(times, return_inverse=True)
    at_dates = np.array([planets.x, planets.v])[:, None]
    if dates.any():
        start = State(planets.x[order], planets.v[order])
        if dates[0]:
            start = path(system, start, dates[0])(dates[0])
        motion = path(system, start, dates[-1])
        at_dates = np.array(jax.tree.leaves(motion(dates))[:2])[:, :, np.argsort(order)]

    weights = np.array([_weights(group, table) for group in groups])
    group_of_row = np.repeat(np.arange(len(groups)), [len(group.epochs) for group in groups])
    centres = (weights @ at_dates)[:, date_of_row, group_of_row]
    x, v = np.array([visitors.state.x, visitors.state.v]) + centres
    if len(rows := np.flatnonzero(times != times[0])):
        own = x[rows], v[rows]
        from_sun = (np.array(own) - at_dates[:, date_of_row[rows], order[0]]).swapaxes(0, 1)
        particle = newtonian(functools.partial(_pull, motion, gm, c), from_sun)
        states = State(*own, times[rows])
        carried = integrate_batch(particle, states, times[0], tol=_TOLERANCE, in_axes=(0, 0, None))
        if failed := [visitors.names[row] for row in rows[~np.asarray(carried.ok)]]:
            raise ValueError(
                f"{some(failed)} cannot be followed to the first row's epoch, as it hits the Sun "
                "or a planet on the way: leave it out, or run it apart"
            )
        x[rows], v[rows] = carried.x, carried.v
    return State(*at_dates[:, date_of_row[0]]), State(x, v)


def _pull(motion: Path, gm: np.ndarray, c: float, t: Any, x: Any, start: Any) -> jax.Array:
    toward = motion(t).x - x
    r = jnp.linalg.norm(toward, axis=-1, keepdims=True)
    # Relativity is so small that the velocity on the first Kepler orbit serves for it. A force
    # that took the true velocity would be over twenty times as slow to follow.
    (x0, v0), r0 = start, jnp.linalg.norm(start[0])
    pole = jnp.cross(x0, v0)
    along = jnp.cross(pole, jnp.cross(v0, pole) / gm[0] - x0 / r0 - toward[0] / r[0])
    speed2 = jnp.maximum((v0 * v0).sum() + 2 * gm[0] * (1 / r[0] - 1 / r0), 0)
    v = along * jnp.sqrt(speed2 / jnp.maximum((along * along).sum(), 1e-200))
    return (gm[:, None] * toward / r**3).sum(0) + post_newtonian(gm[0], c)(t, -toward[0], v)


def _turned(visitors: Visitors, planets: Table) -> Table:
    """The visitors in the planets' units and axes."""
    table, tilt = converted(visitors.table, planets.units), FRAMES[visitors.frame.lower()]
    x, v = (turned(vector, 0, tilt) for vector in (table.state.x, table.state.v))
    return dataclasses.replace(table, state=State(x, v))


def _weights(visitors: Visitors, planets: Table) -> np.ndarray:
    weights, rows = np.zeros(len(planets.names)), rows_of(visitors.center, planets.names)
    if rows:
        weights[rows] = planets.masses[rows] / planets.masses[rows].sum()
    return weights
