"""Carrying bodies that were given at different epochs to one."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxsplit.files.inputs import (
    AU_DAY,
    FRAMES,
    ROW_OF_CENTER,
    Inputs,
    Source,
    body_number,
    first_state,
    gather,
)
from jaxsplit.files.quantities import LENGTH, SPEED, TIME
from jaxsplit.files.tables import Table
from jaxsplit.orbits import units as si
from jaxsplit.orbits.planets import solar_system
from jaxsplit.simulation.motion import Motion
from jaxsplit.simulation.planning import plan
from jaxsplit.state import State


def read_inputs(sources: Source | Sequence[Source], units: str | None = None) -> Table:
    """Join the inputs of `io.run` into one `Table`.

    Tables are converted to one set of units, and taken to share their axes, origin and time.
    The first row of a Horizons file becomes a test particle in the solar system's frame, and
    all bodies are then integrated to the epoch of the first such file, which becomes t = 0.

    Args:
        sources: One or more of `"solar-system"`, the path of a table or a Horizons file,
            a `Table`, `orbits.Bodies` or an `Ephemeris`.
        units: As in `read_bodies`. By default the result has the units of the first table.

    Examples:
        >>> js.io.read_inputs("solar-system", units="au-yr").state.v[3].round(2).tolist()
        [-6.29, -1.01, -0.44]
    """
    return at_one_epoch(gather(sources, units), lambda message: None)


def at_one_epoch(inputs: Inputs, report: Callable[[str], None]) -> Table:
    """Add each visitor at its own epoch, ending at that of the first."""
    table, place = inputs.table, len(inputs.table.names)
    for visitor in reversed(inputs.visitors):
        assert table.units and table.epoch and AU_DAY
        epoch = float(visitor.t[0])
        days = epoch - table.epoch - table.state.t * table.units.size(TIME) / si.DAY
        state = table.state
        if days:
            report(f"Carrying the planets to JD {epoch}, the epoch of {visitor.target}")
            state = _carried(table, days * si.DAY / table.units.size(TIME))
        turn = FRAMES[visitor.frame.lower()]
        x, v = (
            turn.apply(vector) * (AU_DAY.size(dimension) / table.units.size(dimension))
            for vector, dimension in zip(first_state(visitor), (LENGTH, SPEED), strict=True)
        )
        if center := body_number(visitor.center):
            row = table.names.index(solar_system().names[ROW_OF_CENTER[center]])
            x, v = x + state.x[row], v + state.v[row]
        table = dataclasses.replace(
            table,
            names=(*table.names[:place], visitor.target, *table.names[place:]),
            masses=np.insert(table.masses, place, 0.0),
            state=State(np.insert(state.x, place, x, 0), np.insert(state.v, place, v, 0)),
            epoch=epoch,
        )
    return table


def _carried(table: Table, span: float) -> State:
    # With relativity, as the aim is the planets' true places, whatever the run itself models.
    settings = plan(table, span, every=abs(span), relativity=True)
    for piece in Motion(table, settings).pieces():
        if piece.status:
            raise ValueError("the bodies collide on their way to the Horizons file's epoch")
    return State(piece.x[-1], piece.v[-1])
