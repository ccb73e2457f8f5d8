"""One plane orbit with e = 0.2, for 10,000 periods, to a position error of 1e-5."""

from typing import Any

import numpy as np

import jaxsplit as js
from benchmarks import kepler, peers
from benchmarks.harness import TOLERANCES, Bench

START = js.State(np.array([0.8, 0.0]), np.array([0.0, 1.5**0.5]))
T_END = 20_000 * np.pi
ACCURACY = 1e-5


def error(x: Any) -> float:
    """The orbit is back where it began."""
    return float(np.linalg.norm(np.asarray(x)[:2] - START.x))


def run(bench: Bench) -> None:
    def final(tol: float) -> Any:
        return js.integrate(js.newtonian(kepler.force, 1.0), START, T_END, tol=tol).x

    ours = bench.contender("jaxsplit", TOLERANCES, final, error, ACCURACY)
    row = np.r_[START.x, START.v]
    taylor = peers.one_with_heyoka(bench, kepler.equations(), row, T_END, error, ACCURACY)
    bench.take_turns()
    bench.faster(ours, taylor, 0.8)
    bench.compiles_quickly(ours)
