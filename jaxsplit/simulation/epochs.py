"""Carrying bodies that were given at different epochs to one."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxsplit.files.inputs import Columns, Inputs, Source, date_of, gather, warn_of
from jaxsplit.files.quantities import TIME
from jaxsplit.files.readers.elements import turned
from jaxsplit.files.readers.visitors import FRAMES, Visitors, rows_of
from jaxsplit.files.tables import Table, converted, stacked
from jaxsplit.orbits import units as si
from jaxsplit.simulation.motion import Motion
from jaxsplit.simulation.planning import plan
from jaxsplit.state import State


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
    warn_of(inputs.notes)
    return at_one_epoch(inputs, lambda message: None)


def at_one_epoch(inputs: Inputs, report: Callable[[str], None]) -> Table:
    """Add each visitor at its own epoch, ending at that of the first. Notes are reported too."""
    for note in inputs.notes:
        report(f"{'note':<10}{note}")
    table = inputs.table
    if not inputs.visitors:
        return table
    visitors = stacked([_turned(group, table) for group in inputs.visitors])
    epochs = np.concatenate([group.epochs for group in inputs.visitors])
    # Each visitor is placed about this weighted sum of the planets.
    weights = np.array([_weights(group, table) for group in inputs.visitors])
    groups = np.repeat(np.arange(len(weights)), [len(group.epochs) for group in inputs.visitors])
    epoch, count = float(epochs[0]), len(table.names)
    others = np.count_nonzero(epochs != epoch)
    if others or epoch != date_of(table):
        carried = (
            f" and {others:,} {'bodies of other epochs' if others > 1 else 'body of another epoch'}"
        )
        report(
            f"Carrying the planets{carried if others else ''} to JD {epoch}, the epoch of "
            f"{visitors.names[0]}"
        )

    start = np.array([table.state.x, table.state.v])
    planets = _carried(table, start, epoch - date_of(table))
    states = np.array([visitors.state.x, visitors.state.v])
    states[:, epochs == epoch] += (weights @ planets)[:, groups[epochs == epoch]]
    for side in (-1, 1):
        # One sweep from the farthest epoch on each side picks up the bodies as it passes theirs.
        rows = np.flatnonzero(side * (epochs - epoch) > 0)
        rows = rows[np.argsort(-side * epochs[rows], kind="stable")]
        moving, now = start, date_of(table)
        for joining in (
            np.split(rows, np.flatnonzero(np.diff(epochs[rows])) + 1) if len(rows) else []
        ):
            moving, now = _carried(table, moving, epochs[joining[0]] - now), epochs[joining[0]]
            centres = (weights @ moving[:, :count])[:, groups[joining]]
            moving = np.concatenate([moving, states[:, joining] + centres], axis=1)
        if len(rows):
            states[:, rows] = _carried(table, moving, epoch - now)[:, count:]
    parts = [
        dataclasses.replace(t, state=State(*s)) for t, s in [(table, planets), (visitors, states)]
    ]
    return dataclasses.replace(stacked(parts), epoch=epoch, notes=inputs.notes)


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


def _carried(planets: Table, states: np.ndarray, days: float) -> np.ndarray:
    """Positions and velocities some days on, of the planets and of test particles after them."""
    if not days:
        return states
    assert planets.units
    span, count = days * si.DAY / planets.units.size(TIME), states.shape[1]
    masses = np.pad(planets.masses, (0, count - len(planets.masses)))
    table = Table(("",) * count, masses, planets.G, State(*states), planets.units)
    # With relativity, as the aim is the planets' true places, whatever the run itself models.
    settings = plan(table, until=span, every=abs(span), relativity=True)
    for piece in Motion(table, settings).pieces():
        if piece.status:
            raise ValueError("the bodies collide on their way to the first one's epoch")
    return np.array([piece.x[-1], piece.v[-1]])
