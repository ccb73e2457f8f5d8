"""4,096 halo stars, on orbits of every shape, for 3,000 Myr; 99% of them to 1e-6 kpc.

Stars in no order suit us, and not heyoka, whose batches wait for their slowest. So they are also
timed in the order of their energies, and with another seed.
"""

import numpy as np

import jaxsplit as js
from benchmarks.galaxy import KM_PER_S, T_END, beside_heyoka, misses, ready_made
from benchmarks.harness import Bench


def stars(seed: int, count: int = 4096) -> js.State:
    random = np.random.default_rng(seed)
    radii = np.exp(random.uniform(np.log(2), np.log(60), (count, 1)))
    directions = random.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return js.State(radii * directions, random.normal(0, 110 * KM_PER_S, (count, 3)))


def by_energy(start: js.State) -> js.State:
    order = np.argsort(np.sum(start.v**2, 1) / 2 + np.asarray(ready_made()(0.0, start.x)))
    return js.State(start.x[order], start.v[order])


def compare(bench: Bench, name: str, start: js.State, target: float) -> None:
    distances = misses(start, T_END)
    ours, taylor = beside_heyoka(
        bench, start, T_END, lambda x: np.quantile(distances(x), 0.99), name
    )
    bench.take_turns()
    bench.faster(ours, taylor, target)


def run(bench: Bench) -> None:
    compare(bench, "jaxsplit", stars(0), 3)
    compare(bench, "jaxsplit, another seed", stars(1), 3)
    compare(bench, "jaxsplit, sorted", by_energy(stars(0)), 1)
