"""From input files to stored results in one call."""

import contextlib
import dataclasses
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxsplit.files import folder as folders
from jaxsplit.files.atomic import holding, require_writable
from jaxsplit.files.folder import START, Folder
from jaxsplit.files.inputs import Source, as_list, gather
from jaxsplit.files.quantities import LENGTH, TIME, Units, amount
from jaxsplit.files.records import Run, Settings, row_count
from jaxsplit.files.storage import SUFFIXES, load, save
from jaxsplit.files.tables import Table
from jaxsplit.files.text import FilePath
from jaxsplit.methods.catalogue import as_method
from jaxsplit.simulation import messages
from jaxsplit.simulation.epochs import at_one_epoch
from jaxsplit.simulation.motion import Motion
from jaxsplit.simulation.pieces import PieceRunner
from jaxsplit.simulation.planning import plan

_MOST_BYTES_IN_MEMORY = 1e9


def run(
    sources: Source | Sequence[Source],
    until: float | str | None = None,
    *,
    every: float | str | None = None,
    units: str | None = None,
    dt: float | str | None = None,
    method: str | None = None,
    system: str | None = None,
    softening: float | str = 0.0,
    relativity: bool = False,
    out: FilePath | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool = False,
    report: Callable[[str], None] | None = None,
) -> Run:
    """Integrate bodies under their gravity in float64, picking whatever is left open.

    This is `jaxsplit run`; each option there is the keyword of the same name. A poor energy
    error, or a run that breaks down, gives a `RuntimeWarning` with advice.

    Args:
        sources: What `read_inputs` takes.
        until: The length of the run, negative for the past: a number in the input's time unit,
            or text such as `"1e6yr"`. By default, about one turn of the slowest body.
        every: The time between rows. The end is always a row.
        units: As in `read_bodies`.
        dt: The step.
        method: A name in `METHODS`.
        system: `"planetary"`, `"regularized"` or `"nbody"`.
        softening: The Plummer length: a number, or text such as `"10pc"`.
        relativity: Add the dominant body's first post-Newtonian term.
        out: A .csv or .npz file, written at the end; or a folder, written piece by piece.
        resume: Finish or extend the run in `out`, if there is one. `until`, `every`, `dt`,
            `method` and `system` then default to the stored ones.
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
    inputs = gather(sources, units)
    asked = _asked(inputs.table.units, until, every, dt, softening)
    asked |= {"system": system, "method": method and as_method(method).name}
    asked |= {"relativity": bool(relativity), "inputs": inputs.fingerprint()}

    with _claiming(path) if path and is_folder else contextlib.nullcontext():
        stored: Folder | Run | None = None
        if resume and path and (path / START if is_folder else path).exists():
            stored = Folder.open(path) if is_folder else load(path)
            bodies, settings = stored.bodies, _resumed(stored.settings, asked, path)
        else:
            bodies = at_one_epoch(inputs, say)
            settings = plan(bodies, **asked)
        _require_room(bodies, settings, path if is_folder else None, is_new=stored is None)
        motion = Motion(bodies, settings)
        picked = [name for name, value in asked.items() if value is None and not stored]
        say(messages.describe(bodies, settings, picked))
        if risk := messages.foresight(bodies, settings):
            warnings.warn(risk, RuntimeWarning, stacklevel=2)

        job = PieceRunner(bodies, settings, motion, progress, say)
        if path and is_folder:
            result = job.into_folder(path, stored.settings if stored else None)
        else:
            result = job.in_memory(stored if isinstance(stored, Run) else None)
            if path and result is not stored:
                save(result, path, force=force or resume)
    if problem := messages.advice(result):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return result


def _destination(
    out: FilePath | None, sources: Source | Sequence[Source], resume: bool, force: bool
) -> tuple[Path | None, bool]:
    """The output's path and whether it is a folder, once it is known that it can be written."""
    if out is None or (resume and str(out).lower().endswith(".csv")):
        if resume:
            raise ValueError("--resume needs a run folder or a .npz: give one, as in --out run/")
        return None, False
    if not str(out):
        raise ValueError("--out is empty: give a .csv, a .npz or a folder")
    path = Path(out)
    has_slash = str(out).endswith(("/", os.sep))
    if path.suffix.lower() in SUFFIXES and not has_slash:
        for source in as_list(sources):
            if isinstance(source, str | os.PathLike) and Path(source).resolve() == path.resolve():
                raise ValueError(f"{path} is an input too: choose another name for --out")
        require_writable(path, force=force or resume)
        return path, False
    if path.suffix and not has_slash and not path.is_dir():
        raise ValueError(f"{path} is no known kind of output: end it in .csv, .npz or / (a folder)")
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


def _asked(units: Units | None, until: Any, every: Any, dt: Any, softening: Any) -> dict[str, Any]:
    asked: dict[str, Any] = {"softening": amount(softening, LENGTH, units, "--softening")}
    if asked["softening"] < 0:
        raise ValueError(f"--softening cannot be negative, but is {softening}")
    for name, value in {"until": until, "every": every, "dt": dt}.items():
        asked[name] = None if value is None else amount(value, TIME, units, f"--{name}")
        if asked[name] == 0:
            raise ValueError(f"--{name} cannot be zero")
        if name != "until" and value is not None and asked[name] < 0:
            raise ValueError(f"--{name} must be positive; a negative --until runs into the past")
    return asked


def _resumed(stored: Settings, asked: dict[str, Any], path: Path) -> Settings:
    remedy = "or choose another --out"
    if asked["inputs"] != stored.inputs:
        raise ValueError(f"{path} was run with other inputs or units: give the same, {remedy}")
    for name, value in asked.items():
        if name != "until" and value is not None and value != getattr(stored, name):
            was = f"with --{name} {getattr(stored, name)}, not {value}"
            if name == "relativity":
                was = f"{'with' if stored.relativity else 'without'} --relativity"
            raise ValueError(f"{path} was run {was}: give the same options, {remedy}")
    until = asked["until"] or stored.until
    if until / stored.until < 1:
        raise ValueError(
            f"{path} was run with --until {stored.until}, and can only be extended: give at "
            f"least as much, {remedy}"
        )
    return dataclasses.replace(stored, until=until)


def _require_room(bodies: Table, settings: Settings, folder: Path | None, *, is_new: bool) -> None:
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
