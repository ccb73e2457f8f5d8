"""galpy's 161 globular clusters, from the sky, back 5 Gyr in MWPotential2014, to 1e-6 kpc."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Galactocentric, SkyCoord
from galpy.orbit import Orbit
from galpy.potential import MWPotential2014

import jaxsplit as js
from benchmarks.harness import TOLERANCES, Bench, tolerances

T_END = -5000.0
ACCURACY = 1e-6
# galpy's own Sun, so that both programs start from the same place.
SUN = Galactocentric(
    galcen_distance=np.hypot(8.0, 0.0208) * u.kpc,
    z_sun=20.8 * u.pc,
    galcen_v_sun=[11.1, 232.24, 7.25] * u.km / u.s,
)


def with_galpy(clusters: Orbit, tolerance: float) -> np.ndarray:
    """The final positions by dop853_c, the fastest of its C integrators at this accuracy."""
    end = T_END * u.Myr
    options = {"rtol": tolerance, "atol": tolerance, "progressbar": False}
    with warnings.catch_warnings(action="ignore"):
        clusters.integrate(end * [0, 1], MWPotential2014, method="dop853_c", **options)
    # Its x axis points from the centre to the Sun, and astropy's the other way.
    return np.stack([-clusters.x(end), clusters.y(end), clusters.z(end)], axis=1)


def run(bench: Bench) -> None:
    clusters = Orbit.from_name("MW globular clusters", ro=8.0, vo=220.0)
    seen = clusters.SkyCoord()
    start = js.io.from_astropy(SkyCoord(seen.frame), "kpc-myr", frame=SUN)
    galaxy = js.conservative(js.potentials.milky_way("MWPotential2014"))
    exact = with_galpy(clusters, 1e-14)

    def error(x: Any) -> float:
        return np.linalg.norm(np.asarray(x) - exact, axis=-1).max()

    def final(tol: float) -> Any:
        return js.integrate_batch(galaxy, start, T_END, tol=tol).x

    ours = bench.contender("jaxsplit", TOLERANCES, final, error, ACCURACY)
    galpy = bench.contender(
        "galpy dop853_c",
        tolerances(5e-11),
        lambda tolerance: with_galpy(clusters, tolerance),
        error,
        ACCURACY,
        compile_seconds=0,
    )
    bench.take_turns()
    bench.faster(ours, galpy, 20)
    bench.compiles_quickly(ours)
