"""4,096 halo stars, on orbits of every shape, for 3,000 Myr; 99% of them to 1e-6 kpc."""

import numpy as np

import jaxsplit as js
from benchmarks.galaxy import KM_PER_S, T_END, beside_heyoka, misses
from benchmarks.harness import Bench


def stars(count: int = 4096) -> js.State:
    random = np.random.default_rng(0)
    radii = np.exp(random.uniform(np.log(2), np.log(60), (count, 1)))
    directions = random.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return js.State(radii * directions, random.normal(0, 110 * KM_PER_S, (count, 3)))


def run(bench: Bench) -> None:
    start = stars()
    distances = misses(start, T_END)
    ours, taylor = beside_heyoka(bench, start, T_END, lambda x: np.quantile(distances(x), 0.99))
    bench.take_turns()
    bench.faster(ours, taylor, 3)
