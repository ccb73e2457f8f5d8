"""Tables of bodies."""

import dataclasses
import itertools

import numpy as np

from jaxsplit.files.quantities import GM, LENGTH, SPEED, TIME, Units
from jaxsplit.state import State


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """N bodies and their units.

    Attributes:
        names: One name for each body.
        masses: Shape (N,). A test particle has mass 0.
        G: The constant of gravity; 1 where the masses are GM.
        state: Positions and velocities of shape (N, 3).
        units: The `Units` of all these, or `None` where they have no physical scale.
        epoch: The Julian day (TDB) of t = 0 for bodies in the ICRF, or else `None`.
        radii: Shape (N,), or `None` if the input gives none.
        notes: What was passed over or assumed in reading, a sentence each.

    Examples:
        >>> table = js.io.read_inputs("solar-system")
        >>> table.names[0], table.state.x.shape, table.epoch
        ('Sun', (9, 3), 2451544.5)
    """

    names: tuple[str, ...]
    masses: np.ndarray
    G: float
    state: State
    units: Units | None = None
    epoch: float | None = None
    radii: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def coinciding(x: np.ndarray, chosen: np.ndarray) -> tuple[int, int] | None:
    """Two of the chosen bodies that stand at the same place, if there are any."""
    order = np.flatnonzero(chosen)[np.lexsort(x[chosen].T)]
    for i in np.flatnonzero((x[order[1:]] == x[order[:-1]]).all(axis=-1)):
        return int(order[i]), int(order[i + 1])
    return None


def converted(table: Table, units: Units | None) -> Table:
    """The table in other units of length and time, if both have a physical scale."""
    if table.units is None or units is None or table.units[:2] == units[:2]:
        return table
    length, speed, time, gm = (
        table.units.size(dimension) / units.size(dimension)
        for dimension in (LENGTH, SPEED, TIME, GM)
    )
    return dataclasses.replace(
        table,
        masses=table.masses * (table.G * gm / units.G),
        G=units.G,
        state=State(table.state.x * length, table.state.v * speed, table.state.t * time),
        units=units,
        radii=None if table.radii is None else table.radii * length,
    )


def selected(table: Table, is_chosen: np.ndarray) -> Table:
    """Only the chosen bodies."""
    arrays = {name: a[is_chosen] for name, a in vars(table).items() if getattr(a, "ndim", 0)}
    state = table.state.replace(x=table.state.x[is_chosen], v=table.state.v[is_chosen])
    names = tuple(itertools.compress(table.names, is_chosen))
    return dataclasses.replace(table, names=names, state=state, **arrays)


def stacked(parts: list[Table]) -> Table:
    """The bodies of tables that share their units, at the time and epoch of the first."""
    first = parts[0]
    if len(parts) == 1:
        return first
    x, v = (np.concatenate([getattr(part.state, kind) for part in parts]) for kind in "xv")
    radii = [np.zeros(len(part.names)) if part.radii is None else part.radii for part in parts]
    return Table(
        G=first.G,
        units=first.units,
        epoch=first.epoch,
        names=tuple(name for part in parts for name in part.names),
        masses=np.concatenate([part.masses * (part.G / first.G) for part in parts]),
        state=State(x, v, first.state.t),
        radii=None if all(part.radii is None for part in parts) else np.concatenate(radii),
        notes=tuple(note for part in parts for note in part.notes),
    )
