"""Reading files of ten times the rows, which should take about ten times the time and memory."""

import gzip
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import jaxsplit as js
from benchmarks.harness import Bench, Ratio, Timing, timed

ROWS = (15_000, 150_000)
WHOLE_CATALOGUE = 1_500_000


def states(count: int) -> bytes:
    rows = np.random.default_rng(0).random((count, 7)).tolist()
    lines = (f"b{i},{','.join(map(repr, row))}\n" for i, row in enumerate(rows))
    return ("name,mass,x,y,z,vx,vy,vz\n" + "".join(lines)).encode()


def asteroids(count: int) -> bytes:
    """Made-up orbits in the layout of MPCORB.DAT, gzipped as the Minor Planet Center serves it."""
    rows = np.random.default_rng(0).random((count, 6)) * [360, 360, 360, 30, 0.3, 2]
    orbit = "%9.5f  %9.5f  %9.5f  %9.5f  %9.7f  0.20000000 %11.7f"
    lines = (
        f"00001    3.4   0.15 K205V {orbit % tuple(row):140}{f'({i})':28}20190915\n"
        for i, row in enumerate((rows + [0, 0, 0, 0, 0, 2]).tolist())
    )
    return gzip.compress("".join(lines).encode(), 1)


def seconds_to_read(path: Path, count: int, repeats: int) -> float:
    """The best of a few, so that the first can compile Kepler's equation for this many rows."""
    times = []
    for _ in range(repeats):
        seconds, names = timed(lambda: [np.array(len(js.io.read_bodies(path, "au-day").names))])
        assert names[0] == count
        times.append(seconds)
    return min(times)


def peak_bytes(path: Path) -> int:
    """Of Python and NumPy, which hold all but the solver's few arrays."""
    tracemalloc.start()
    js.io.read_bodies(path, "au-day")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        path = Path(folder) / "bodies"
        for name, make in {"CSV": states, "MPCORB.DAT.gz": asteroids}.items():
            costs = []
            for count in ROWS:
                path.write_bytes(make(count))
                costs.append((seconds_to_read(path, count, 3), peak_bytes(path)))
                setting = f"{count:,} rows, {costs[-1][1] / 1e6:.0f} MB"
                bench.timings.append(Timing(name, setting, costs[-1][0], 0.0, 0.0, True))
            for what, ratio in zip(("time", "memory"), np.divide(*costs[::-1]), strict=True):
                label = f"{name}, {what} for ten times the rows"
                bench.ratios.append(Ratio(label, float(ratio), 12.0, at_most=True))
        path.write_bytes(asteroids(WHOLE_CATALOGUE))
        seconds = seconds_to_read(path, WHOLE_CATALOGUE, 1)
        bench.timings.append(Timing(name, f"{WHOLE_CATALOGUE:,} rows", seconds, 0.0, 0.0, True))
