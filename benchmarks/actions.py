"""Actions, frequencies and angles of 4,096 disc stars in MWPotential2014, to 1e-5 of the limit.

galpy is handed the focal distances, which it finds in Python, so that only its C code is timed.
"""

from typing import Any

import numpy as np
from galpy.actionAngle import actionAngleStaeckel, estimateDeltaStaeckel
from galpy.potential import MWPotential2014

import jaxsplit as js
from benchmarks.harness import Bench
from jaxsplit.orbits.sky import KM_PER_S

LENGTH, SPEED = 8.0, 220 * KM_PER_S  # galpy's units
ACCURACY = 1e-5


def disc_stars(count: int) -> js.State:
    random = np.random.default_rng(0)
    x, z = random.uniform(4, 15, count), random.normal(0, 0.3, count)
    v = random.normal([0, 215, 0], [35, 25, 20], (count, 3))
    return js.State(np.stack([x, 0 * x, z], axis=1), v * KM_PER_S)


def focal_distances(stars: js.State) -> np.ndarray:
    x, y, z = np.transpose(stars.x) / LENGTH
    return estimateDeltaStaeckel(MWPotential2014, np.hypot(x, y), z, no_median=True)


def with_galpy(stars: js.State, order: int, deltas: Any = None) -> js.orbits.Actions:
    (x, y, z), (vx, vy, vz) = np.transpose(stars.x) / LENGTH, np.transpose(stars.v) / SPEED
    R, deltas = np.hypot(x, y), focal_distances(stars) if deltas is None else deltas
    finder = actionAngleStaeckel(pot=MWPotential2014, delta=0.45, c=True, order=order)
    orbits = R, (x * vx + y * vy) / R, (x * vy - y * vx) / R, z, vz, np.arctan2(y, x)
    found = np.transpose(finder.actionsFreqsAngles(*orbits, delta=deltas))
    J, frequencies, angles = np.split(found, 3, axis=1)
    return js.orbits.Actions(J * LENGTH * SPEED, frequencies * SPEED / LENGTH, angles)


def run(bench: Bench) -> None:
    stars, galaxy = disc_stars(4096), js.potentials.milky_way("MWPotential2014")
    deltas = focal_distances(stars)
    exact = with_galpy(stars, 30, deltas)

    def error(found: js.orbits.Actions) -> float:
        """That of the 99th percentile: galpy's own limit is noisy for the coldest stars."""
        turns = (np.asarray(found.angles) - exact.angles + np.pi) % (2 * np.pi) - np.pi
        errors = np.hstack([*(np.asarray(found[:2]) / exact[:2] - 1), turns])
        return np.quantile(abs(errors).max(1), 0.99)

    ours = bench.contender(
        "jaxsplit", [""], lambda _: js.orbits.actions(galaxy, stars), error, ACCURACY
    )
    galpy = bench.contender(
        "galpy, C",
        range(3, 21),
        lambda order: with_galpy(stars, order, deltas),
        error,
        ACCURACY,
        compile_seconds=0,
    )
    bench.take_turns()
    bench.faster(ours, galpy, 10)
    bench.compiles_quickly(ours)
