"""What a run says about itself."""

import math

import numpy as np

from jaxsplit.files.quantities import SIZES, Units
from jaxsplit.files.records import Run, Settings, row_count
from jaxsplit.files.tables import Table
from jaxsplit.files.text import quoted
from jaxsplit.simulation import scales
from jaxsplit.simulation.planning import FEW
from jaxsplit.state import Status

_POOR = 1e-6
_POOR_FOR_A_CLUSTER = 1e-2  # a softened one, whose single orbits are of no interest


def time(value: float, units: Units | None) -> str:
    """A time with its unit, and in years too where that is easier to read."""
    if units is None:
        return f"{value:.10g}"
    years = value * SIZES[units.time] / SIZES["yr"]
    aside = f" ({years:.6g} yr)" if abs(years) > 2 and SIZES[units.time] < SIZES["yr"] else ""
    return f"{value:.10g} {units.time}{aside}"


def describe(bodies: Table, settings: Settings, picked: list[str]) -> str:
    """The bodies and settings, with a mark on each setting that nobody gave."""
    units, massless = bodies.units, np.count_nonzero(bodies.masses == 0)
    is_adaptive = settings.system == "regularized"
    steps = f"{math.ceil(abs(settings.until) / settings.dt):,} steps"
    rows = row_count(settings.until, settings.every)
    lines = {
        "bodies": f"{len(bodies.names):,}" + (f", {massless:,} massless" if massless else ""),
        "units": ", ".join(units) if units else "those of the input, with no physical scale",
        "epoch": bodies.epoch and f"t = 0 at JD {bodies.epoch} TDB, in the barycentric ICRF",
        "system": settings.system + (", with relativity" if settings.relativity else ""),
        "softening": settings.softening
        and f"{settings.softening:g} {units.length if units else ''}",
        "method": settings.method,
        "dt": time(settings.dt, units) + (" at first" if is_adaptive else f", {steps}"),
        "until": time(settings.until, units),
        "every": f"{time(settings.every, units)}, {rows:,} rows",
    }
    return "\n".join(
        f"{name:<10}{text}{'  (picked)' if name in picked else ''}".rstrip()
        for name, text in lines.items()
        if text
    )


def foresight(bodies: Table, settings: Settings) -> str | None:
    """A risk to know of before the run: close approaches that a fixed step cannot follow."""
    is_crowd = np.count_nonzero(bodies.masses) > FEW and scales.dominant_body(bodies) is None
    if is_crowd and settings.system == "nbody" and not settings.softening:
        x = bodies.state.x
        radius = np.median(np.linalg.norm(x - np.median(x, axis=0), axis=1))
        return (
            "without softening, a fixed step cannot follow the close pairs of a cluster: "
            f"try --softening {radius / len(x) ** (1 / 3):.1g}"
        )
    if settings.system == "regularized" or settings.softening or bodies.masses.all():
        return None
    unseen = (
        "a fixed step may not resolve a close approach, and the energy error does not see "
        "massless bodies: check the result with --system regularized, or with half the --dt"
    )
    if settings.system == "nbody":
        return unseen
    if pair := scales.crossing_pair(bodies, int(np.argmax(bodies.masses))):
        particle, planet = (quoted(bodies.names[body]) for body in pair)
        return f"the orbit of {particle} reaches that of {planet}; {unseen}"
    return None


def advice(run: Run) -> str | None:
    """What is wrong with a run that has ended, and what to try."""
    settings, count = run.settings, len(run.names)
    remedies = [f"a smaller step (--dt {settings.dt / 4:g})"]
    if settings.system != "regularized" and count <= FEW:
        remedies.append("--system regularized")
    if not settings.softening:
        remedies.append("--softening")
    remedy = f"try {', or '.join(remedies)}"
    cause = "the step is too long" + ("" if settings.softening else ", or two bodies collided")
    if run.status == Status.COLLISION:
        return f"two bodies collided after t = {time(run.last.t, run.units)}: try --softening"
    if run.status:
        return (
            f"the run broke down after t = {time(run.last.t, run.units)} "
            f"({run.status.name.lower().replace('_', '-')}): {cause}; {remedy}"
        )
    is_cluster = settings.softening and count > FEW and scales.dominant_body(run.bodies) is None
    if run.energy_error > (_POOR_FOR_A_CLUSTER if is_cluster else _POOR):
        return f"the energy error of {run.energy_error:.1e} is poor: {cause}; {remedy}"
    return None
