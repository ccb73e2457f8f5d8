"""The galaxy work, saved at 1,001 times, each to a position error of 1e-6 kpc."""

import numpy as np

from benchmarks.galaxy import T_END, beside_heyoka, misses, stars
from benchmarks.harness import Bench

TIMES = np.linspace(0, T_END, 1001)


def run(bench: Bench) -> None:
    start = stars()
    distances = misses(start, TIMES)
    ours, taylor = beside_heyoka(bench, start, TIMES, lambda x: distances(x).max())
    bench.take_turns()
    bench.faster(ours, taylor, 1.5)
