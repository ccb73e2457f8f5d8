"""From input files to stored results in one call."""

import contextlib
import dataclasses
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxsplit.files import folder as folders
from jaxsplit.files.atomic import holding, require_writable
from jaxsplit.files.folder import START, Folder
from jaxsplit.files.inputs import Columns, Inputs, Source, as_list, gather
from jaxsplit.files.quantities import LENGTH, TIME, Units, amount
from jaxsplit.files.records import Run, Settings, row_count
from jaxsplit.files.snapshots.reading import import_h5py
from jaxsplit.files.storage import SUFFIXES, load, require_units_to_keep, save
from jaxsplit.files.tables import Table
from jaxsplit.files.text import FilePath
from jaxsplit.methods.catalogue import as_method
from jaxsplit.simulation import messages
from jaxsplit.simulation.epochs import at_one_epoch
from jaxsplit.simulation.motion import Motion
from jaxsplit.simulation.pieces import PieceRunner
from jaxsplit.simulation.planning import plan
from jaxsplit.warn import warn, warn_of

_MOST_BYTES_IN_MEMORY = 1e9
_DIMENSIONS = dict.fromkeys(["until", "every", "dt"], TIME)
_DIMENSIONS |= dict.fromkeys(["softening", "max_distance"], LENGTH)


def run(
    sources: Source | Sequence[Source],
    until: float | str | None = None,
    *,
    every: float | str | None = None,
    units: str | None = None,
    columns: Columns = None,
    moon: bool = False,
    tol: float | None = None,
    dt: float | str | None = None,
    method: str | None = None,
    system: str | None = None,
    softening: float | str = 0.0,
    relativity: bool = False,
    tree_tol: float | None = None,
    encounters: bool | None = None,
    collisions: str | None = None,
    max_distance: float | str | None = None,
    out: FilePath | None = None,
    keep_units: bool = False,
    resume: bool = False,
    force: bool = False,
    progress: bool = False,
    report: Callable[[str], None] | None = None,
) -> Run:
    """Integrate bodies under their gravity in float64, picking whatever is left open.

    This is `jaxsplit run`; each option there is the keyword of the same name. A doubtful input,
    too long a step, a poor energy error or a breakdown gives a `RuntimeWarning` with advice.

    Args:
        sources: What `read_inputs` takes.
        until: The length of the run, negative for the past: a number in the input's time unit,
            or text such as `"1e6yr"`. By default, about one turn of the slowest body.
        every: The time between rows. The end is always a row.
        units: As in `read_bodies`.
        columns: As in `read_bodies`.
        moon: Whether `"solar-system"` has the Earth and the Moon apart.
        tol: The relative error allowed in about one turn of an orbit. With no `dt` it is 1e-12,
            except that well separated planets and softened clusters get a fixed step.
        dt: A fixed step; with `tol`, the longest step.
        method: A name in `METHODS`.
        system: `"planetary"`, `"regularized"` or `"nbody"`.
        softening: The Plummer length: a number, or text such as `"10pc"`.
        relativity: Add the dominant body's first post-Newtonian term.
        tree_tol: Sum gravity by a tree, with this rms relative error in the forces. It is 1e-3 for
            a snapshot of many bodies, unless 0 asks for the direct sum.
        encounters: Let close groups take their own steps. By default they do in a cluster with a
            tight binary, and in a disc of many bodies that merge.
        collisions: `"stop"` or `"merge"`: what happens when the bodies' radii touch.
        max_distance: A body that gets this far from the origin has escaped, and is removed.
        out: A .csv, .npz or .hdf5 file, written at the end; or a folder, written piece by piece.
        keep_units: Write a .hdf5 in the units of the snapshot that was read, for its code to go on.
        resume: Finish or extend the run in `out`, if there is one. Settings that are left out
            are then the stored ones.
        force: Overwrite `out`, unless it is resumed.
        progress: Show a bar with the time left, on standard error.
        report: Is given lines that say what was picked, as `print` would be.

    Examples:
        >>> run = js.io.run("solar-system", "1yr", every=100)
        >>> run.settings.method, run.solution.x.shape, run.energy_error < 1e-12
        ('aba1064', (5, 9, 3), True)
    """
    say = report or (lambda line: None)
    path, is_folder = _destination(out, sources, resume, force)
    inputs = gather(sources, units, columns, moon=moon)
    if keep_units:
        require_units_to_keep(inputs.table, path)
    amounts = {"until": until, "every": every, "dt": dt, "softening": softening or None}
    amounts |= {"max_distance": max_distance, "tol": tol, "tree_tol": tree_tol}
    asked = _asked(inputs.table.units, amounts)
    asked |= {"system": system, "method": method and as_method(method).name}
    asked |= {"collisions": collisions, "relativity": bool(relativity) or None}
    asked["encounters"] = None if encounters is None else bool(encounters)
    if report is None:
        warn_of(inputs.notes)
    for doubt in inputs.doubts:
        warn(doubt)

    with _claiming(path) if path and is_folder else contextlib.nullcontext():
        stored: Folder | Run | None = None
        if resume and path and (path / START if is_folder else path).exists():
            stored = Folder.open(path) if is_folder else load(path)
            bodies, settings = stored.bodies, _resumed(stored.settings, asked, inputs, path)
        else:
            bodies = at_one_epoch(inputs, say)
            settings = plan(bodies, inputs.is_snapshot, **asked)
            settings = dataclasses.replace(settings, inputs=inputs.fingerprint(bool(collisions)))
        _require_room(bodies, settings, path if is_folder else None)
        motion = Motion(bodies, settings)
        picked = [name for name, value in asked.items() if value is None and not stored]
        for taken in inputs.columns:
            say(f"{'columns':<10}{taken}")
        say(messages.describe(bodies, settings, picked))
        for hint in messages.hints(bodies, settings):
            say(f"{'hint':<10}{hint}")
        if risk := messages.foresight(bodies, settings):
            warn(risk)

        job = PieceRunner(bodies, settings, motion, progress, say)
        if path and is_folder:
            result = job.into_folder(path, stored.settings if stored else None)
        else:
            result = job.in_memory(stored if isinstance(stored, Run) else None)
            if path and result is not stored:
                save(result, path, force=force or resume, keep_units=keep_units)
    for line in messages.outcome(result):
        say(line)
    if problem := messages.advice(result):
        warn(problem)
    return result


def _destination(
    out: FilePath | None, sources: Source | Sequence[Source], resume: bool, force: bool
) -> tuple[Path | None, bool]:
    """The output's path and whether it is a folder, once it is known that it can be written."""
    suffix = "" if str(out).endswith(("/", os.sep)) else Path(str(out)).suffix.lower()
    if out is None or (resume and suffix in SUFFIXES and suffix != ".npz"):
        if resume:
            raise ValueError("--resume needs a run folder or a .npz: give one, as in --out run/")
        return None, False
    if not str(out):
        raise ValueError("--out is empty: give a .csv, a .npz or a folder")
    path = Path(out)
    files = [Path(s).resolve() for s in as_list(sources) if isinstance(s, str | os.PathLike)]
    if path.exists() and path.resolve() in files:
        raise ValueError(f"{path} is an input too: choose another name for --out")
    if suffix in SUFFIXES:
        if suffix not in (".csv", ".npz"):
            import_h5py()
        require_writable(path, force=force or resume)
        return path, False
    if suffix and not path.is_dir():
        raise ValueError(f"{path} is no known kind of output: end it in .csv, .npz, .hdf5 or /")
    if path.exists() and not path.is_dir():
        raise FileExistsError(
            f"{path} is a file, so it cannot be a run folder: choose another name"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {path.parent}")
    if path.is_dir() and not force and not folders.is_empty(path):
        if not (path / START).exists():
            raise FileExistsError(
                f"{path} holds files but no {START}: choose another folder, or give --force"
            )
        if not resume:
            raise FileExistsError(
                f"{path}/ holds a run: go on with --resume, or overwrite it with --force"
            )
    return path, True


@contextlib.contextmanager
def _claiming(path: Path) -> Iterator[None]:
    """Make the folder and hold it; a run that is refused leaves none behind."""
    is_new = not path.exists()
    path.mkdir(exist_ok=True)
    with holding(path):
        try:
            require_writable(path / START, force=True)
            yield
        finally:
            if is_new and not any(path.iterdir()):
                path.rmdir()


def _asked(units: Units | None, given: dict[str, Any]) -> dict[str, Any]:
    """The options that are numbers, in the bodies' units."""
    asked = dict.fromkeys(given)
    for name, value in given.items():
        if value is None:
            continue
        option, dimension = _option(name), _DIMENSIONS.get(name)
        number = amount(value, dimension, units, option) if dimension else float(value)
        if number == 0 and name not in ("softening", "tree_tol"):
            raise ValueError(f"{option} cannot be zero")
        if number < 0 and dimension == LENGTH:
            raise ValueError(f"{option} cannot be negative, but is {value}")
        if number < 0 and dimension == TIME and name != "until":
            raise ValueError(f"{option} must be positive; a negative --until runs into the past")
        if not dimension and number and not 1e-15 <= number < 1:
            raise ValueError(f"{option} is a relative error: give a number from 1e-15 up to 1")
        asked[name] = number
    return asked


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _resumed(stored: Settings, asked: dict[str, Any], inputs: Inputs, path: Path) -> Settings:
    remedy = "or choose another --out"
    if not inputs.matches(stored.inputs, bool(stored.collisions)):
        raise ValueError(f"{path} was run with other inputs or units: give the same, {remedy}")
    for name, value in asked.items():
        old = getattr(stored, name)
        if name != "until" and value is not None and value != (old or 0):
            was = f"with {_option(name)} {old}, not {value}" if old else f"without {_option(name)}"
            was = f"with {_option(name)}" if old is True else was
            raise ValueError(f"{path} was run {was}: give the same options, {remedy}")
    until = asked["until"] or stored.until
    if until / stored.until < 1:
        raise ValueError(
            f"{path} was run with --until {stored.until}, and can only be extended: give at "
            f"least as much, {remedy}"
        )
    return dataclasses.replace(stored, until=until)


def _require_room(bodies: Table, settings: Settings, folder: Path | None) -> None:
    rows = row_count(settings.until, settings.every)
    size = rows * (2 * bodies.state.x.nbytes + 16)
    problem = f"{rows:,} rows would take {size / 1e9:,.1f} GB"
    if folder is None and size > _MOST_BYTES_IN_MEMORY:
        raise ValueError(
            f"{problem}, over the limit of {_MOST_BYTES_IN_MEMORY / 1e9:g} GB in memory: give a "
            "longer --every, or a folder for --out"
        )
    if folder is not None:
        used = sum(file.stat().st_size for file in folder.glob("piece-*.npz"))
        if size > used + shutil.disk_usage(folder).free:
            raise OSError(f"{problem}, more than is free at {folder}: give a longer --every")
