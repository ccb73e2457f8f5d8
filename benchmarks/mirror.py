"""One charge in a magnetic mirror, for some 3,000 gyrations, to a position error of 1e-6."""

from typing import Any

import heyoka
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import peers
from benchmarks.harness import TOLERANCES, Bench

START = js.State(np.array([0.1, 0.0, 0.0]), np.array([0.0, -0.1, 0.1]))
T_END = 20_000.0
ACCURACY = 1e-6


def field(x: Any, y: Any, z: Any) -> list[Any]:
    return [-0.01 * z * x, -0.01 * z * y, 1 + 0.01 * z * z]


def force(t: Any, x: Any, v: Any) -> Any:
    return jnp.cross(v, jnp.array(field(*x)))


def equations() -> list[Any]:
    x, v = heyoka.make_vars("x", "y", "z"), heyoka.make_vars("vx", "vy", "vz")
    b = field(*x)
    turning = [v[i - 2] * b[i - 1] - v[i - 1] * b[i - 2] for i in range(3)]
    return [*zip(x, v, strict=True), *zip(v, turning, strict=True)]


def run(bench: Bench) -> None:
    row = np.r_[START.x, START.v]
    exact = peers.heyoka_reference(equations(), row, T_END)

    def error(x: Any) -> float:
        return float(np.linalg.norm(np.asarray(x)[:3] - exact[:3]))

    def final(tol: float) -> Any:
        return js.integrate(js.velocity_dependent(force), START, T_END, tol=tol).x

    ours = bench.contender("jaxsplit", TOLERANCES, final, error, ACCURACY)
    taylor = peers.one_with_heyoka(bench, equations(), row, T_END, error, ACCURACY)
    bench.take_turns()
    bench.faster(ours, taylor, 1)
    bench.compiles_quickly(ours)
