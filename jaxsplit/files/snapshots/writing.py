"""Writing a snapshot."""

import io
from typing import Any

import numpy as np

from jaxsplit.arrays import as_array
from jaxsplit.files.atomic import require_writable, writing
from jaxsplit.files.snapshots.header import CGS, GADGET_UNIT_NAMES, SWIFT_UNIT_NAMES, CodeSettings
from jaxsplit.files.snapshots.reading import import_h5py
from jaxsplit.files.snapshots.units import as_read, declared
from jaxsplit.files.tables import Table
from jaxsplit.files.text import FilePath
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.state import State
from jaxsplit.warn import warn

_TYPES = 6


def write_snapshot(
    path: FilePath,
    bodies: Table | Bodies,
    state: State | None = None,
    *,
    types: Any = None,
    ids: Any = None,
    units: str | None = None,
    keep_units: bool = False,
    force: bool = False,
) -> None:
    """Write bodies as a Gadget-style HDF5 snapshot in float64, grouped by particle type.

    A type whose bodies all have one mass keeps it in the header's mass table. Bodies from a
    snapshot keep its box.

    Args:
        path: The file, by custom ending in `.hdf5`.
        bodies: From `sample`, `read_snapshot`, `read_bodies` or `orbits.solar_system`.
        state: Positions, velocities and time in place of the bodies' own, such as `run.state()`.
        types: A particle type from 0 to 5, for all or for each; by default their own, or 1.
        ids: A distinct integer for each; by default their own, or their row numbers.
        units: The name of the units that the bodies are in, as in `read_snapshot`; by default
            their own, or those that their G stands for. With none, the file states G alone.
        keep_units: Write bodies from a snapshot in that file's own units, and inside its box if
            that is periodic, so that the code which made it can go on from this one.
        force: Overwrite a file that exists.

    Examples:
        >>> halo = js.sample.hernquist(100, mass=1e12, radius=30, G=js.orbits.G["kpc-myr"])
        >>> js.io.write_snapshot("halo.hdf5", halo)
        >>> js.io.read_snapshot("halo.hdf5").units
        Units(length='kpc', time='Myr', mass='Msun')
    """
    h5py, state = import_h5py(), bodies.state if state is None else state
    require_writable(path, force=force)
    masses, count = np.asarray(bodies.masses, float), len(bodies.masses)
    x, v = (np.asarray(a, float) for a in (state.x, state.v))
    if x.shape not in ((count, 2), (count, 3)) or v.shape != x.shape or np.ndim(state.t):
        raise ValueError(
            f"a snapshot holds one time, with x and v of shape ({count}, 3), not {x.shape}: for a "
            "row of a Solution give State(run.x[i], run.v[i], run.t[i])"
        )
    if not all(np.isfinite(a).all() for a in (masses, x, v, state.t)):
        raise ValueError("the bodies hold NaN or infinity: leave out those that are gone")
    types = _integers(getattr(bodies, "types", 1) if types is None else types, count, "types")
    ids = _integers(getattr(bodies, "ids", range(count)) if ids is None else ids, count, "ids")
    if types.max() >= _TYPES:
        raise ValueError(f"types holds {types.max()}: give particle types from 0 to {_TYPES - 1}")
    if (np.diff(np.sort(ids)) == 0).any():
        raise ValueError("ids holds a number twice: give each body its own")
    if keep_units and units is not None:
        raise ValueError("keep_units takes the units from the snapshot: leave out units")
    own, (length, mass, speed) = as_read(bodies) if keep_units else declared(bodies, units)
    x, v = (np.pad(a, ((0, 0), (0, 3 - a.shape[1]))) for a in (x / length, v / speed))
    masses, time = masses / mass, float(state.t) * speed / length
    if keep_units and own.is_periodic and min(own.box) > 0:
        x = x % own.box % own.box  # the first can round up to the side itself
    if keep_units and (types == 0).any():
        warn(f"{path}: its gas has no InternalEnergy, which a code needs to go on", UserWarning)

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        table, counts = np.zeros(_TYPES), np.bincount(types.astype(int), minlength=_TYPES)
        for kind in np.flatnonzero(counts):
            group, chosen = file.create_group(f"PartType{kind}"), types == kind
            group["Coordinates"], group["Velocities"] = x[chosen], v[chosen]
            group["ParticleIDs"] = ids[chosen]
            table[kind] = 0 if np.ptp(masses[chosen]) else masses[chosen][0]
            # SWIFT reads no mass table, and Gadget reads no masses where the table has one.
            if keep_units or not table[kind]:
                group["Masses"] = masses[chosen]
        header = {"MassTable": table, "Time": time, "NumFilesPerSnapshot": np.int32(1)}
        header |= dict.fromkeys(["NumPart_ThisFile", "NumPart_Total"], counts.astype("u4"))
        header |= {"NumPart_Total_HighWord": np.zeros(_TYPES, "u4"), "HubbleParam": own.hubble}
        header |= dict.fromkeys(["Redshift", "Omega0", "OmegaLambda"], 0.0)
        header |= {"BoxSize": np.squeeze(own.box), "Flag_Entropy_ICs": np.zeros(_TYPES, "u4")}
        header |= {"Flag_DoublePrecision": np.int32(1)}
        file.create_group("Header").attrs.update(header | _parameters(own))
        file.create_group("Parameters").attrs.update(_parameters(own))
        if keep_units and own.sizes is not None:
            cm, g, cm_per_s = own.sizes / CGS
            file.create_group("Units").attrs.update(
                dict(zip(SWIFT_UNIT_NAMES, (cm, g, cm / cm_per_s), strict=True))
                | {"Unit current in cgs (U_I)": 1.0, "Unit temperature in cgs (U_T)": 1.0}
            )
    with writing(path) as final:
        final.write(buffer.getbuffer())


def _parameters(own: CodeSettings) -> dict[str, Any]:
    """The settings under Gadget's names."""
    parameters = {"GravityConstantInternal": own.G, "ComovingIntegrationOn": np.int32(0)}
    if own.sizes is not None:
        parameters |= dict(zip(GADGET_UNIT_NAMES, own.sizes / CGS, strict=True))
    if own.is_periodic is not None:
        parameters["PeriodicBoundariesOn"] = np.int32(own.is_periodic)
    return parameters


def _integers(values: Any, count: int, name: str) -> np.ndarray:
    array = np.asarray(as_array(values, name))
    if array.dtype.kind not in "iu" or array.shape not in ((), (count,)) or array.min() < 0:
        raise ValueError(f"{name} must be {count} integers, 0 or more: one for each body")
    return np.broadcast_to(array.astype("u8"), (count,))
