"""The `jaxsplit` command: arguments in, messages out.

JAX is imported only once a command runs, so that `--help` answers at once.
"""

from __future__ import annotations

import _thread
import argparse
import atexit
import contextlib
import gc
import math
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from jaxsplit import __version__

if TYPE_CHECKING:
    from jaxsplit.io import Run

_MOST_BODIES_PRINTED = 30
_MOST_POINTS_DRAWN = 200_000
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_EXAMPLES = """examples:
  jaxsplit run solar-system --until 1000yr --plot orbits.png
  jaxsplit run bodies.csv --units au-day --until 3653 --every 10 --out states.csv
  jaxsplit run solar-system ceres.txt --until 1e6yr --every 100yr --out run/ --resume
  jaxsplit plot run/ --out run.png
  jaxsplit fit apophis.txt radar.txt --free A2 --until 2030-01-01 --plot residuals.png
"""
_TIMES = """A TIME is a number in the input's time unit, or has a unit: s, min, h, day, yr, kyr,
Myr or Gyr. What is left out is picked from the input, and printed.

"""
_DATES = "A DATE is written as 2029-04-13 or 2029-04-13T21:46, and is in UTC unless stated."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsplit: error: {_one_line(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the command line."""
    parser = _Parser(
        prog="jaxsplit", description="Integrate and fit orbits under gravity.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"jaxsplit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    about = "integrate the solar system, tables of bodies, catalogues and snapshots"
    run = commands.add_parser("run", help=about, description=about, epilog=_TIMES + _EXAMPLES)
    run.set_defaults(action=_run)
    add = run.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="solar-system; a table of masses with positions and velocities, or with orbital "
        "elements; a snapshot; a stored run; or a catalogue or Horizons file, to join solar-system",
    )
    add("--until", metavar="TIME", help="the length of the run, negative for the past")
    add("--every", metavar="TIME", help="the time between saved rows")
    add("--units", help="au-day, au-yr, km-s, si, kpc-myr or nbody, if the header gives none")
    add("--columns", metavar="TITLES", help="name a table's columns, as in m,x,y,z,vx,vy,vz")
    add("--moon", action="store_true", help="have the Earth and the Moon apart in solar-system")
    add("--tol", metavar="ERROR", type=float, help="the relative error allowed in one turn (1e-12)")
    add("--dt", metavar="TIME", help="a fixed step; with --tol, the longest step")
    add("--method", metavar="NAME", help="extrapolation, or one that 'jaxsplit methods' lists")
    add("--system", metavar="NAME", help="planetary, regularized or nbody")
    add("--softening", metavar="LENGTH", default=0.0, help="the Plummer length, as 0.01 or 10pc")
    add("--relativity", action="store_true", help="add the dominant body's post-Newtonian term")
    add("--tree-tol", metavar="ERROR", type=float, help="sum forces by a tree, to this error")
    about = "let close groups take their own steps, as in a cluster with binaries"
    add("--encounters", action=argparse.BooleanOptionalAction, help=about)
    add("--collisions", metavar="WHAT", help="stop or merge, when the bodies' radii touch")
    add("--max-distance", metavar="LENGTH", help="remove a body this far from the origin")
    add("--out", metavar="PATH", help="a .csv, .npz or .hdf5, or a folder/ that survives a crash")
    add("--keep-units", action="store_true", help="write a .hdf5 in the input snapshot's units")
    add("--plot", metavar="PICTURE", help="draw the orbits and energy error: .png, .pdf or .svg")
    add("--resume", action="store_true", help="finish or extend the run in --out")
    add("--force", action="store_true", help="overwrite outputs that exist")
    add("--no-cache", action="store_true", help="keep no compiled code in ~/.cache/jaxsplit")

    about = "draw a stored run's orbits and energy error"
    plot = commands.add_parser("plot", help=about, description=about)
    plot.set_defaults(action=_plot)
    add = plot.add_argument
    add("run", metavar="RUN", help="a run folder or a .npz")
    add("--out", metavar="PICTURE", required=True, help="a .png, .pdf or .svg")
    add("--plane", choices=["xy", "xz", "yz"], default="xy", help="the plane to draw (xy)")
    add("--force", action="store_true", help="overwrite the picture if it exists")

    about = "fit an asteroid's or a comet's orbit to optical and radar observations"
    fit = commands.add_parser("fit", help=about, description=about, epilog=_DATES)
    fit.set_defaults(action=_fit)
    add = fit.add_argument
    add("files", nargs="+", metavar="FILE", help="the MPC's 80 columns, ADES, or JPL's radar lines")
    add("--name", help="the number or designation of one object, if there are several")
    add("--free", metavar="NAMES", default="", help="non-gravitational terms to fit, as A1,A2")
    add(
        "--epoch", metavar="DATE", help="that of the elements, in TDB (near the middle observation)"
    )
    add("--until", metavar="DATE", help="the end of the search for close approaches (100 years on)")
    add("--clones", metavar="COUNT", type=int, help="find the chance of hitting the Earth by then")
    add("--sky", metavar="DATE", action="append", help="give the position then; may be repeated")
    add("--station", metavar="CODE", default="500", help="the observatory of --sky (the geocentre)")
    add("--kernel", metavar="FILE", action="append", help="a JPL kernel; may be repeated (DE440)")
    add("--out", metavar="TABLE", help="write the orbit as a .csv, for jaxsplit run solar-system")
    add("--plot", metavar="PICTURE", help="draw the residuals: .png, .pdf or .svg")
    add("--force", action="store_true", help="overwrite outputs that exist")
    add("--no-cache", action="store_true", help="keep no compiled code in ~/.cache/jaxsplit")

    about = "list the methods, with their order, cost and source"
    commands.add_parser("methods", help=about, description=about).set_defaults(action=_methods)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = build_parser().parse_args(_with_signs_attached(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    if argv is None:
        # Importing and tracing make many objects and little garbage, and at exit none need go.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # Some releases of XLA log a false alarm for each program that comes from the cache.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        with warnings.catch_warnings(), _losing_no_interrupt():
            warnings.simplefilter("default", RuntimeWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing")
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            return int(args.action(args))
    except KeyboardInterrupt:
        out = getattr(args, "out", None)
        advice = ": the same command with --resume goes on" if out and os.path.isdir(out) else ""
        _complain("error", f"interrupted{advice}")
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _complain("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _complain("error", "there is not enough memory: use fewer bodies or a longer --every")
    except (ValueError, TypeError, ImportError) as error:
        _complain("error", error)
    except Exception as error:
        _complain("error", f"{type(error).__name__}: {error}")
    return 1


@contextlib.contextmanager
def _losing_no_interrupt() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in JAX's hook for garbage collection, so send it again."""
    usual = sys.unraisablehook

    def hook(event: Any) -> None:
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            usual(event)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _with_signs_attached(argv: Sequence[str] | None) -> list[str]:
    """Join `--until -1e3yr` into one word, or argparse would take the value for an option."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else map(str, argv):
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-(\.?\d|,)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _one_line(message: object) -> str:
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))


def _complain(kind: str, message: object) -> None:
    print(f"jaxsplit: {kind}: {_one_line(message)}", file=sys.stderr)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _run(args: argparse.Namespace) -> int:
    from jaxsplit import io
    from jaxsplit.files.cache import compilation_cache
    from jaxsplit.running.devices import use_all_cores
    from jaxsplit.simulation.messages import has_broken_down

    with contextlib.suppress(RuntimeError):  # called from a program that has started JAX
        use_all_cores()
    if args.plot is not None:
        _require_picture(args.plot, args.force)
    options = {
        name: value
        for name, value in vars(args).items()
        if name not in ("command", "action", "inputs", "plot", "no_cache")
    }
    with contextlib.nullcontext() if args.no_cache else compilation_cache():
        run = io.run(args.inputs, **options, progress=sys.stderr.isatty(), report=_say)
    if args.out:
        _say(f"{'wrote':<10}{args.out}")
    if args.plot:
        is_folder = args.out and os.path.isdir(args.out)
        _draw(_load(args.out) if is_folder else run, args.plot, "xy")
    if not args.out and not args.plot:
        _say(_last_row(run))
    if has_broken_down(run):
        _say(f"energy error unknown: the run broke down after the row at t = {run.last.t:g}")
    elif math.isnan(run.energy_error):
        _say("energy error: none can be measured, as only one body has mass")
    else:
        _say(f"energy error {run.energy_error:.1e}")
    return int(has_broken_down(run))


def _plot(args: argparse.Namespace) -> int:
    _require_picture(args.out, args.force)
    run = _load(args.run)
    if not run.finished:
        done = (run.last.t - run.bodies.state.t) / run.settings.until
        _complain("warning", f"{args.run} is not finished: it holds {done:.1%} of its run")
    _draw(run, args.out, args.plane)
    return 0


def _fit(args: argparse.Namespace) -> int:
    import jax

    from jaxsplit.astrometry import command
    from jaxsplit.files.cache import compilation_cache

    if args.plot is not None:
        _require_picture(args.plot, args.force)
    with contextlib.nullcontext() if args.no_cache else compilation_cache(), jax.enable_x64(True):
        orbit = command.run(args, _say)
    if args.plot:
        from jaxsplit import plot

        _save(lambda: plot.residuals(orbit), args.plot)
    return int(not orbit.converged)


def _methods(args: argparse.Namespace) -> int:
    from jaxsplit.methods.catalogue import METHODS

    width = max(map(len, METHODS))
    _say(f"{'name':<{width}}  order  stages  {'valid for':<15}  source")
    for name, m in METHODS.items():
        _say(f"{name:<{width}}  {m.order:5}  {m.stages:6}  {m.valid_for:<15}  {m.citation}")
    return 0


def _last_row(run: Run) -> str:
    if len(run.names) > _MOST_BODIES_PRINTED:
        return "\nThe results were not kept: give --out or --plot.\n"
    names = [_one_line(name) for name in run.names]
    width = max(map(len, [*names, "the end"]))
    lines = [
        "the end".ljust(width) + "".join(f"{c:>14}" for c in ("x", "y", "z", "vx", "vy", "vz"))
    ]
    for name, x, v in zip(names, run.last.x, run.last.v, strict=True):
        numbers = "".join(f"{number:14.6e}" for number in (*x, *v))
        lines.append(name.ljust(width) + ("  gone" if math.isnan(x[0]) else numbers))
    return "\n".join(["", *lines, ""])


def _require_picture(path: str, force: bool) -> None:
    from jaxsplit import plot
    from jaxsplit.files.atomic import require_writable

    plot.pyplot()
    if Path(path).suffix.lower() not in _PICTURES:
        raise ValueError(f"{path} is no known kind of picture: end it in .png, .pdf or .svg")
    require_writable(path, force=force)


def _load(path: str) -> Run:
    from jaxsplit import io

    bodies = len(io.load(path, max_rows=2).names)
    return io.load(path, max_rows=max(2, _MOST_POINTS_DRAWN // bodies))


def _draw(run: Run, path: str, plane: str) -> None:
    from jaxsplit import plot

    _save(lambda: plot.run(run, plane=plane), path)


def _save(draw: Callable[[], Any], path: str) -> None:
    from jaxsplit import plot
    from jaxsplit.files.atomic import writing

    plt = plot.pyplot()
    plt.switch_backend("agg")
    figure: Any = draw()[0].figure
    try:
        with writing(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)
    _say(f"{'wrote':<10}{path}")
