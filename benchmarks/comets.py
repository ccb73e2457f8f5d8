"""4,096 plane orbits with e from 0 to 0.99, for ten periods, to a position error of 1e-8.

Shuffled orbits suit us, and not heyoka, whose batches wait for their slowest. So both are timed.
"""

import functools
from typing import Any

import numpy as np

from benchmarks.harness import Bench
from benchmarks.kepler import at_pericentre, beside_heyoka

ECCENTRICITY = 1 - np.geomspace(1, 0.01, 4096)
T_END = 20 * np.pi + 1
ACCURACY = 1e-8


def error(e: np.ndarray, x: Any) -> float:
    """Against Kepler's equation, at a mean anomaly of 1."""
    anomaly = np.full(len(e), 2.0)
    for _ in range(30):
        anomaly -= (anomaly - e * np.sin(anomaly) - 1) / (1 - e * np.cos(anomaly))
    exact = np.stack([np.cos(anomaly) - e, np.sqrt(1 - e * e) * np.sin(anomaly)], axis=1)
    return np.linalg.norm(np.asarray(x) - exact, axis=-1).max()


def run(bench: Bench) -> None:
    shuffled = np.random.default_rng(0).permutation(ECCENTRICITY)
    for name, e in ("jaxsplit", shuffled), ("jaxsplit, sorted", ECCENTRICITY):
        misses = functools.partial(error, e)
        ours, taylor = beside_heyoka(bench, at_pericentre(e), T_END, misses, ACCURACY, name)
        bench.take_turns()
        bench.faster(ours, taylor, 3.5 if e is shuffled else 1)
