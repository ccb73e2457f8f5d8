"""Choosing the system, method and step for a set of bodies."""

import math
from collections.abc import Iterable

import numpy as np

from jaxsplit.files.quantities import ASK_FOR_PHYSICAL_UNITS
from jaxsplit.files.records import Settings
from jaxsplit.files.tables import Table
from jaxsplit.files.text import listed, quoted
from jaxsplit.methods.catalogue import as_method
from jaxsplit.simulation import scales

SYSTEM_NAMES = ("nbody", "planetary", "regularized")
FEW = 64  # up to this many bodies, the steps can follow every close approach

_MOST_STEPS = 1e14
_NEARLY_RADIAL = 1e-6  # the time scale at pericentre over that at present
_PAIRS_PER_PIECE = 1e9  # about a second's work
_MOST_ROWS_PER_PIECE = 256
_BODY_ROWS_PER_PIECE = 100_000


def plan(
    bodies: Table,
    until: float | None,
    *,
    every: float | None = None,
    dt: float | None = None,
    system: str | None = None,
    method: str | None = None,
    softening: float = 0.0,
    relativity: bool = False,
    inputs: str = "",
) -> Settings:
    """Fill in what was left open. The step depends on neither `until` nor `every`."""
    count = len(bodies.names)
    if count < 2:
        raise ValueError("there is only one body, so nothing pulls on it: add another")
    chosen, partner = scales.strongest_partners(bodies, softening)
    pairs = scales.orbits_about(bodies, chosen, partner, softening)
    for i in np.flatnonzero(pairs.distance == 0):
        a, b = (quoted(bodies.names[body[i]]) for body in (chosen, partner))
        raise ValueError(f"{a} is at the same place as {b}: move it, or give --softening")
    if not len(chosen) or not np.all((pairs.now > 0) & np.isfinite(pairs.now)):
        raise ValueError("the masses, positions or velocities are too extreme: check their units")
    centre = scales.dominant_body(bodies)
    is_moon = (chosen != centre) & (partner != centre)
    if relativity and bodies.units is None:
        raise ValueError(f"--relativity needs the speed of light: {ASK_FOR_PHYSICAL_UNITS}")
    if relativity and centre is None:
        raise ValueError("--relativity models one dominant body, and here none dominates")

    if system is None:
        is_planetary = centre is not None and not softening and _circle_it(pairs, is_moon)
        is_few = count <= FEW and dt is None  # a step that is asked for stays fixed
        system = "planetary" if is_planetary else "regularized" if is_few else "nbody"
        if system != "nbody" and method and not _suits_any_system(method):
            system = "nbody"
    elif system not in SYSTEM_NAMES:
        raise ValueError(f"the system {system!r} is unknown: give {listed(SYSTEM_NAMES)}")
    elif system == "planetary" and softening:
        raise ValueError("the planetary system has no softening: give --system nbody")

    is_cluster = system == "nbody" and count > FEW and centre is None
    method = method or _default_method(system, is_cluster, relativity)
    if dt is None:
        if is_cluster:
            dt = (
                0.5 * scales.collapse_time(bodies, softening)
                if softening
                else 0.2 * pairs.now.min()
            )
        else:
            dt = _step(system, method, pairs, is_moon)
        dt = _rounded(dt)
    if until is None:
        until = _default_length(pairs, is_cluster, bodies)
    if every is None:
        every = _rounded(abs(until) / np.clip(100_000 // count, 5, 500), [10, 20, 50])
    if abs(until) / min(dt, every) > _MOST_STEPS:
        raise ValueError(
            f"the run would take {abs(until) / min(dt, every):.1e} steps or rows, over the limit "
            f"of {_MOST_STEPS:.0e}: check the units, or change --until, --dt or --every"
        )
    ticks = _ticks(bodies, system, method, every / dt)
    return Settings(until, every, system, method, dt, softening, relativity, inputs, *ticks)


def _suits_any_system(method: str) -> bool:
    found = as_method(method)
    return found.valid_for != "newtonian" and not found.is_complex


def _circle_it(pairs: scales.Orbits, is_moon: np.ndarray) -> bool:
    """Whether Kepler drifts serve: no body is a moon or falls straight in, or there are many."""
    is_plunging = pairs.at_pericentre < _NEARLY_RADIAL * pairs.now
    return len(is_moon) > FEW or not (is_moon | is_plunging).any()


def _default_method(system: str, is_cluster: bool, relativity: bool) -> str:
    if system == "planetary":
        return "aba1064"
    if is_cluster:
        return "r2"
    return "rkn8" if system == "nbody" and not relativity else "sofroniou8"


def _step(system: str, method: str, pairs: scales.Orbits, is_moon: np.ndarray) -> float:
    found = as_method(method)
    fraction = 0.4 * 1e-5 ** (1 / found.order)
    if system == "regularized":
        return fraction * pairs.now.min()
    if system == "nbody":
        # Many bodies always hold a pair that seems headed for a collision which never comes.
        return fraction * np.maximum(pairs.at_pericentre, 1e-3 * pairs.now).min()
    # Kepler drifts take long steps about the star, but are no help to a moon.
    fractions = np.where(is_moon, fraction, 0.5 if found.valid_for == "near-integrable" else 0.2)
    return (fractions * np.maximum(pairs.at_pericentre, _NEARLY_RADIAL * pairs.now)).min()


def _default_length(pairs: scales.Orbits, is_cluster: bool, bodies: Table) -> float:
    if is_cluster:
        x = bodies.state.x - np.median(bodies.state.x, axis=0)
        radius = np.median(np.linalg.norm(x, axis=-1)) or pairs.distance.max()
        return _rounded(4 * math.sqrt(radius**3 / (bodies.G * bodies.masses.sum())))
    # One turn of the slowest body, unless the fastest would then make over 10,000.
    return _rounded(2.2 * math.pi * min(pairs.now.max(), 1e4 * pairs.now.min()))


def _rounded(value: float, leading: Iterable[int] = range(10, 100)) -> float:
    """The largest number up to `value` whose two digits are among `leading`."""
    mantissa, exponent = f"{value:.12e}".split("e")
    digits = max(d for d in leading if d <= float(mantissa) * 10 + 1e-9)
    return float(f"{digits}e{int(exponent) - 1}")


def _ticks(bodies: Table, system: str, method: str, steps_per_row: float) -> tuple[int, int]:
    """Ticks for each row and for each piece, such that a piece is about a second's work.

    The work is counted and never timed, so that a run is always cut into the same pieces.
    """
    count = len(bodies.names)
    for_each_body = np.count_nonzero(bodies.masses) + (100 if system == "planetary" else 10)
    steps = max(_PAIRS_PER_PIECE / (as_method(method).stages * (count * for_each_body + 200)), 4)
    if steps_per_row > steps:
        return math.ceil(steps_per_row / steps), 1
    # Each row costs a side step and a sum for the energy.
    rows = min(steps / (steps_per_row + 2), _MOST_ROWS_PER_PIECE, _BODY_ROWS_PER_PIECE / count)
    return 1, max(int(rows), 1)
