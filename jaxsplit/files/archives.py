"""The stored format, version 2: a run's start and its pieces as named arrays in .npz files.

Version 2 only adds to version 1, so one reader serves both.
"""

import contextlib
import dataclasses
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit import __version__
from jaxsplit.files.atomic import writing
from jaxsplit.files.quantities import Units
from jaxsplit.files.records import ROWS, Piece, Settings
from jaxsplit.files.snapshots.header import CodeSettings
from jaxsplit.files.snapshots.reading import Snapshot
from jaxsplit.files.tables import Table
from jaxsplit.state import Fates, State, Status

FORMAT_VERSION = 3

_OPTIONAL = ("radii", "types", "ids")

Arrays = dict[str, Any]


class DamagedFile(ValueError):
    """A stored file that cannot be read back whole."""


def write(path: Path, arrays: Arrays) -> None:
    """Store `arrays` under the format's version."""
    with writing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


@contextlib.contextmanager
def reading(path: Path, remedy: str) -> Iterator[Arrays]:
    """The arrays in `path`. What goes wrong in making sense of them is reported as damage."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # NumPy stops at an array's end, which a damaged header can put before the checksum.
                if archive.testzip():
                    raise ValueError("a checksum fails")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except MemoryError:
            raise
        except Exception as error:
            raise DamagedFile(f"{path} is damaged ({error}): {remedy}") from None
    version = arrays.get("format_version")
    if version is None:
        raise ValueError(f"{path} is not a stored run of jaxsplit: {remedy}")
    if version.tolist() not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade jaxsplit"
        )
    try:
        yield arrays
    except (KeyError, TypeError, ValueError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DamagedFile(f"{path} is damaged ({problem}): {remedy}") from None


def start_arrays(bodies: Table, settings: Settings) -> Arrays:
    """A run's bodies and settings, ready to store."""
    own = getattr(bodies, "code_settings", None)
    return {
        "written_by": f"jaxsplit {__version__}",
        "settings": json.dumps(dataclasses.asdict(settings)),
        "units": np.array(bodies.units or [], dtype=str),
        "epoch": np.nan if bodies.epoch is None else bodies.epoch,
        "names": np.array(bodies.names, dtype=str),
        "masses": bodies.masses,
        "G": bodies.G,
        **_state_arrays("start", bodies.state),
        **{name: a for name in _OPTIONAL if (a := getattr(bodies, name, None)) is not None},
        **({"code_settings": json.dumps(dataclasses.asdict(own))} if own else {}),
    }


def start_from(arrays: Arrays) -> tuple[Table, Settings]:
    """The inverse of `start_arrays`."""
    optional = {name: arrays[name] for name in _OPTIONAL if name in arrays}
    if "code_settings" in arrays:
        optional["code_settings"] = CodeSettings(**json.loads(str(arrays["code_settings"])))
    bodies = (Snapshot if "types" in arrays else Table)(
        tuple(arrays["names"].tolist()),
        arrays["masses"],
        float(arrays["G"]),
        _state_from("start", arrays),
        Units(*arrays["units"].tolist()) if arrays["units"].size else None,
        None if np.isnan(arrays["epoch"]) else float(arrays["epoch"]),
        **optional,
    )
    return bodies, Settings(**json.loads(str(arrays["settings"])))


def piece_arrays(piece: Piece) -> Arrays:
    """A piece, ready to store. An `aux` array that repeats a final one is stored as its name."""
    arrays: Arrays = piece._asdict() | {"status": int(piece.status)}
    arrays |= _state_arrays("final", arrays.pop("final"))
    if fates := arrays.pop("fates"):
        arrays |= {f"fate_{name}": values for name, values in fates._asdict().items()}
    arrays["aux_paths"] = np.array(list(piece.final.aux), dtype=str)
    for i, leaf in enumerate(piece.final.aux.values()):
        twins = (name for name in ("final_x", "final_v") if _is_same(arrays[name], leaf))
        arrays[f"aux_{i}"] = next(twins, leaf)
    return arrays


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and a.tobytes() == b.tobytes()


def piece_from(arrays: Arrays, bodies: Table) -> Piece:
    """The inverse of `piece_arrays`."""
    t, x, v, energy = (arrays[name] for name in ROWS)
    if not x.shape == v.shape == (len(t), *bodies.state.x.shape) or energy.shape != t.shape:
        raise ValueError("its arrays do not match in shape")
    aux = {path: arrays[f"aux_{i}"] for i, path in enumerate(arrays["aux_paths"].tolist())}
    aux = {path: arrays[str(a)] if a.dtype.kind == "U" else a for path, a in aux.items()}
    final = _state_from("final", arrays).replace(aux=aux)
    newer = {name: arrays[name][()] for name in Piece._field_defaults if name in arrays}
    if "fate_t" in arrays:
        newer["fates"] = Fates(*(arrays[f"fate_{name}"] for name in Fates._fields))
    return Piece(t, x, v, energy, Status(int(arrays["status"])), final, **newer)


def _state_arrays(prefix: str, state: State) -> Arrays:
    return {f"{prefix}_{name}": getattr(state, name) for name in "txv"}


def _state_from(prefix: str, arrays: Arrays) -> State:
    return State(arrays[f"{prefix}_x"], arrays[f"{prefix}_v"], float(arrays[f"{prefix}_t"]))
