"""Reading a snapshot."""

import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.files.quantities import unit_system
from jaxsplit.files.snapshots.header import CodeSettings, SnapshotHeader
from jaxsplit.files.snapshots.units import conversion, factors
from jaxsplit.files.tables import Table
from jaxsplit.files.text import HDF5, FilePath, binary_kind
from jaxsplit.lazy import extra
from jaxsplit.state import State
from jaxsplit.warn import warn_of

_MOST_BODIES = 10**8


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot(Table):
    """A `Table` in the order of the particle types, whose names are the identifiers.

    Attributes:
        types: Each body's particle type, (N,). By custom 0 is gas, 1 the halo, 2 the disc, 3 the
            bulge, 4 stars and 5 black holes.
        ids: Each body's identifier, (N,).
        code_settings: The file's own units, G and box, which `write_snapshot` can keep.
    """

    types: np.ndarray
    ids: np.ndarray
    code_settings: CodeSettings | None = None


def import_h5py() -> Any:
    """Import h5py, or say how to get it."""
    return extra("h5py", "a snapshot", "h5py")


def is_snapshot(path: FilePath) -> bool:
    """Whether `path` is an ordinary file in HDF5."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(HDF5)) == HDF5


def read_snapshot(path: FilePath, units: str | None = None) -> Snapshot:
    """Read the bodies of a Gadget-style HDF5 snapshot, of at most 10⁸ bodies.

    What is assumed is told in a `UserWarning`, and kept in `.notes`. So is a periodic box, whose
    bodies are read as they stand. A G that the file sets is the result's `.G`.

    Args:
        path: The file, or any one file of a snapshot that is spread over several.
        units: `"au-day"`, `"au-yr"`, `"km-s"`, `"si"`, `"kpc-myr"` or `"nbody"`: the units of the
            result, and of a file that declares none. By default such a file is taken to have
            Gadget's kpc, 10¹⁰ solar masses and km/s. The result keeps the file's units if they
            have names, and is otherwise in kpc, Myr and solar masses.

    Returns:
        A `Table` that also has each body's particle type in `.types` and identifier in `.ids`.

    Raises:
        ValueError: If the file is damaged, or is in the comoving coordinates of a cosmology.

    Examples:
        >>> js.io.write_snapshot("ball.hdf5", js.sample.plummer(100), types=4)
        >>> ball = js.io.read_snapshot("ball.hdf5")
        >>> ball.state.x.shape, int(ball.types[0]), ball.G
        ((100, 3), 4, 1.0)
    """
    snapshot = parse_snapshot(path, units)
    notes = (*snapshot.notes, *periodic_box(snapshot, str(path)))
    warn_of(notes)
    return dataclasses.replace(snapshot, notes=notes)


def periodic_box(snapshot: Snapshot, label: str) -> Iterator[str]:
    """A warning if the file says that its box is periodic, or is silent and its bodies fill it."""
    own = snapshot.code_settings
    if own is None or own.is_periodic is False:
        return
    x, box = snapshot.state.x, np.array(own.box) * factors(own, snapshot.units)[0][0]
    is_filled = ((x >= 0) & (x <= box)).all() and (np.ptp(x, axis=0) > 0.9 * box).any()
    if own.is_periodic or is_filled:
        yield (
            f"{label} {'is' if own.is_periodic else 'fills its BoxSize, and so may be'} a periodic "
            "box, but its bodies are taken as isolated: no force acts across the faces, so the "
            "results hold only for a system that is far from them"
        )


def parse_snapshot(path: FilePath, units: str | None) -> Snapshot:
    """`read_snapshot`, with no warning."""
    if units is not None:
        unit_system(units)
    try:
        return _parsed(Path(path), units)
    except (OSError, KeyError, TypeError, IndexError) as error:
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise ValueError(f"{path} is damaged, or is not a Gadget snapshot: {error}") from None


def _opened(path: Path) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not is_snapshot(path):
        with path.open("rb") as file:
            kind = binary_kind(file.read(512)) or "not HDF5: have Gadget write it with SnapFormat 3"
        raise ValueError(f"{path} is {kind}")
    return import_h5py().File(path, "r")


def _parsed(path: Path, units: str | None) -> Snapshot:
    with _opened(path) as file:
        header = SnapshotHeader(file, path)
    if header.is_cosmological():
        raise ValueError(
            f"{path} belongs to a cosmological run, with comoving coordinates in a periodic box, "
            "which nbody does not model: cut out the bodies you want, in physical units, and set "
            "ComovingIntegrationOn to 0 in their Header"
        )
    files = int(header.number("NumFilesPerSnapshot", default=1))
    blocks = sorted(_blocks(path, files), key=lambda b: b[0][0])
    if not blocks:
        raise ValueError(f"{path} holds no bodies: it has no group PartType0, PartType1 and so on")
    types, ids, masses, x, v = map(np.concatenate, zip(*blocks, strict=True))
    if (stated := int(np.sum(header.values.get("NumPart_Total", 0)))) not in (0, len(x)):
        raise ValueError(f"{path} holds {len(x):,} bodies, but its header counts {stated:,}")

    notes = [f"{path}: its gas is taken as bodies without pressure"] * bool(types[0] == 0)
    own = header.settings()
    if own.hubble not in (0, 1):
        notes.append(f"{path}: its units are taken as stated, with no factor of HubbleParam")
    if (redshift := header.number("Redshift")) > 0:
        notes.append(f"{path}: its Redshift is {redshift:g}, but it is taken not to be comoving")
    ordered = np.sort(ids)
    if (ordered[1:] == ordered[:-1]).any():
        ids = np.arange(len(ids), dtype=ids.dtype)
        notes.append(f"{path}: identifiers are missing or repeat, so the bodies are numbered anew")
    found, own = conversion(own, units, path, notes)
    (length, mass, speed), G = factors(own, found)
    state = State(x * length, v * speed, header.number("Time") * length / speed)
    table = Table(tuple(map(str, ids.tolist())), masses * mass, G, state, found, notes=tuple(notes))
    return Snapshot(**vars(table), types=types, ids=ids, code_settings=own)


def _blocks(path: Path, files: int) -> Iterator[tuple[np.ndarray, ...]]:
    """The types, identifiers, masses, positions and velocities of each type in each file."""
    parts = re.fullmatch(r"(.*\.)\d+(\.\w+)", path.name)
    if files > 1 and not parts:
        raise ValueError(f"{path} is one of {files} files: name them like snap.0.hdf5, snap.1.hdf5")
    count = 0
    for number in range(max(files, 1)):
        part = path.with_name(f"{parts[1]}{number}{parts[2]}") if parts and files > 1 else path
        with _opened(part) as file:
            for name, group in file.items():
                if (kind := re.fullmatch(r"PartType(\d{1,2})", name)) and len(group):
                    if (count := count + len(group["Coordinates"])) > _MOST_BODIES:
                        raise ValueError(f"{path} has over {_MOST_BODIES:,} bodies, the limit")
                    if len(group["Coordinates"]):
                        table = file["Header"].attrs.get("MassTable", [])
                        yield _block(group, int(kind[1]), table, f"{part}, {name}")


def _block(group: Any, kind: int, mass_table: Any, place: str) -> tuple[np.ndarray, ...]:
    count = len(group["Coordinates"])

    def column(name: str, *shape: int, dtype: Any = float) -> np.ndarray:
        if name not in group:
            raise ValueError(f"{place} has no {name}")
        if group[name].shape != (count, *shape) or group[name].dtype.kind not in "fiu":
            raise ValueError(f"{place}/{name} must be numbers of shape {(count, *shape)}")
        values = np.asarray(group[name][()], dtype)
        for row, *_ in np.argwhere(~np.isfinite(values))[:1]:
            raise ValueError(f"{place}/{name}, row {row}, holds NaN or infinity")
        return values

    shared = float(mass_table[kind]) if kind < len(mass_table) else 0.0
    own = next((name for name in ("DynamicalMasses", "Masses", "Mass") if name in group), "Masses")
    masses = np.full(count, shared) if shared and own not in group else column(own)
    if not np.all((masses >= 0) & (masses < np.inf)):
        raise ValueError(f"{place} has a mass that is negative or not finite")
    ids = column("ParticleIDs", dtype="u8") if "ParticleIDs" in group else np.zeros(count, "u8")
    v = column("Velocity" if "Velocity" in group else "Velocities", 3)
    return np.full(count, kind, "int8"), ids, masses, column("Coordinates", 3), v
