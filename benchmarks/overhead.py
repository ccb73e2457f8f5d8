"""What a call and a saved time cost, apart from the steps."""

from typing import Any

import numpy as np

import jaxsplit as js
from benchmarks.harness import Bench, Ratio
from benchmarks.kepler import force

CALLS = 1000


def run(bench: Bench) -> None:
    system, start = js.newtonian(force, 1.0), js.State([1.0, 0.0], [0.0, 1.0])

    def error(solution: Any) -> float:
        return np.abs(np.asarray(solution.x)[..., 0] - np.cos(solution.t)).max()

    def calls(count: int) -> Any:
        for _ in range(count):
            solution = js.integrate(system, start, 1.0, steps=10)
        return solution

    def saves(count: int) -> Any:
        return js.integrate(system, start, 0.07 * np.arange(count), dt=0.1)

    short = bench.contender("jaxsplit, calls of ten steps", [CALLS], calls, error, 1e-9)
    few, many = (
        bench.contender("jaxsplit, saved times", [n], saves, error, 1e-6) for n in (10**4, 10**5)
    )
    bench.take_turns()
    bench.ratios += [
        Ratio("microseconds for a warm call", 1e6 * short.seconds / CALLS, 200, at_most=True),
        Ratio("saving 10⁵ times over saving 10⁴", many.seconds / few.seconds, 12, at_most=True),
    ]
