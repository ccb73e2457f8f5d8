"""What `jaxsplit fit` does."""

import argparse
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxsplit.arrays import whole_number
from jaxsplit.astrometry import earth
from jaxsplit.astrometry.calendar import date_text, day_and_fraction
from jaxsplit.astrometry.constants import ORIGIN
from jaxsplit.astrometry.determination.driver import fit_orbit
from jaxsplit.astrometry.determination.forecasts import Approach, SkyPosition
from jaxsplit.astrometry.determination.orbit import MOST_CLONES, FittedOrbit
from jaxsplit.astrometry.readers.astrometry import read_astrometry
from jaxsplit.astrometry.readers.kernels import read_spk
from jaxsplit.astrometry.readers.records import station_code
from jaxsplit.files.atomic import require_writable, writing
from jaxsplit.systems.system import raise_known
from jaxsplit.warn import warn

_CENTURY = 36_525.0
_NEAR = 0.05  # au
_VAGUE = 0.1  # an error of this share of the distance, after which a linear forecast means little


def run(args: argparse.Namespace, say: Callable[[str], None]) -> FittedOrbit:
    """Fit, and report. All that can be refused is refused before the fit."""
    if args.out is not None:
        if Path(args.out).suffix.lower() != ".csv":
            raise ValueError(f"{args.out} is no .csv: end its name in that")
        require_writable(args.out, force=args.force)
    if args.clones is not None:
        whole_number("--clones", args.clones, 1, MOST_CLONES)
    earth.observatory(station_code(args.station))
    dates = [
        sum(day_and_fraction(date)) for date in (args.epoch, args.until, *(args.sky or ())) if date
    ]
    observations = read_astrometry(*args.files, name=args.name)
    planets = read_spk(*args.kernel or ())
    raise_known([planets.span_fault(t, t) for t in dates])

    free = re.findall(r"[^,\s]+", args.free.upper())
    orbit = fit_orbit(observations, planets, t=dates[0] if args.epoch else None, free=free)
    say("".join(c if c.isprintable() or c == "\n" else "?" for c in str(orbit)))
    if args.out:
        _write(orbit, args.out)
        say(f"{'wrote':<10}{args.out}")
    for date in args.sky or ():
        say(f"\nfrom {args.station} at {date} UTC: {_on_the_sky(orbit.sky(date, args.station))}")
    if orbit.converged:
        until = args.until or min(observations.t.max() + _CENTURY, planets.span[1])
        _foretell(orbit, until, args.clones, say)
    return orbit


def _foretell(
    orbit: FittedOrbit, until: str | float, clones: int | None, say: Callable[[str], None]
) -> None:
    end = until if isinstance(until, str) else date_text(until, "D")
    since = orbit.observations.t[~orbit.rejected].min()
    found = orbit.approaches(until, since=since, within=_NEAR)
    say(f"\napproaches within {_NEAR} au, up to {end}:{' none' * (not found)}")
    last = orbit.observations.t.max()
    for approach in found:
        say(str(approach))
        if approach.t > last and _is_vague(approach) and approach is not found[-1]:
            say("the later ones are too uncertain to list")
            break
    if clones:
        chance, error, t = orbit.impact_chance(until, clones=clones)
        hits = np.count_nonzero(~np.isnan(t))
        say(f"{hits:,} of {clones:,} clones hit the Earth: a chance of {chance:.3g} ± {error:.1g}")


def _is_vague(approach: Approach) -> bool:
    return max(approach.distance_error, approach.t_error * approach.speed) > _VAGUE * _NEAR


def _on_the_sky(place: SkyPosition) -> str:
    def sexagesimal(value: float, decimals: int) -> str:
        minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
        return f"{minutes // 60:02.0f} {minutes % 60:02.0f} {seconds:0{decimals + 3}.{decimals}f}"

    ra = sexagesimal(round(place.ra * 240, 3) % 86_400 / 3600, 3)
    dec = ("-" if place.dec < 0 else "+") + sexagesimal(place.dec, 2)
    return (
        f"RA {ra} ± {place.ra_error:.2g} arcsec, Dec {dec} ± {place.dec_error:.2g} arcsec "
        f"({place.ra:.6f}, {place.dec:.6f} deg, astrometric), at {place.distance:.6g} au"
    )


def _write(orbit: FittedOrbit, path: str) -> None:
    text, state = io.StringIO(), orbit.state
    text.write("# barycentric ICRF states\n")
    if orbit.params:
        warn(f"jaxsplit run has no non-gravitational force: {path} gives it only in a comment")
        text.writelines(f"# {name} = {value:.6e}\n" for name, value in orbit.params.items())
    # A spreadsheet would run a name that begins as a formula does.
    name = re.sub(r"^(?=[=+\-@#%!/])", "'", orbit.observations.name)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "jd", *(f"{c}[au]" for c in "xyz"), *(f"v{c}[au/day]" for c in "xyz")])
    writer.writerow([name, ORIGIN + float(state.t), *map(float, (*state.x, *state.v))])
    with writing(path) as file:
        file.write(text.getvalue().encode())
