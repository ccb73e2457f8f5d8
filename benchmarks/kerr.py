"""A geodesic about a black hole of spin 0.9, to a proper time of 1e5; r and θ to 1e-6."""

from typing import Any

import heyoka
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import peers
from benchmarks.harness import TOLERANCES, Bench

SPIN = 0.9
# Boyer and Lindquist's (t, r, θ, φ), with G = M = c = 1.
START = js.State(np.array([0.0, 10.0, np.pi / 2, 0.0]), np.array([-0.95, 0.0, 1.95469982, 2.8]))
T_END = 1e5
ACCURACY = 1e-6


def energy(q: Any, p: Any, spin: Any, sin: Any) -> Any:
    """Half the square of the momentum, for JAX's `sin` or for heyoka's."""
    r, sin2 = q[1], sin(q[2]) ** 2
    ring = r**2 + spin**2
    delta, sigma = ring - 2 * r, ring - spin**2 * sin2
    radial = delta * p[1] ** 2 - (ring * p[0] + spin * p[3]) ** 2 / delta
    polar = p[2] ** 2 + (p[3] + spin * sin2 * p[0]) ** 2 / sin2
    return (radial + polar) / (2 * sigma)


def hamiltonian(tau: Any, q: Any, p: Any, spin: Any) -> Any:
    return energy(q, p, spin, jnp.sin)


def equations() -> list[Any]:
    q, p = heyoka.make_vars("t", "r", "theta", "phi"), heyoka.make_vars("p0", "p1", "p2", "p3")
    return heyoka.hamiltonian(energy(q, p, SPIN, heyoka.sin), q, p)


def run(bench: Bench) -> None:
    row = np.r_[START.x, START.v]
    exact = peers.heyoka_reference(equations(), row, T_END)

    def error(q: Any) -> float:
        return float(abs(np.asarray(q)[1:3] - exact[1:3]).max())

    def final(tol: float) -> Any:
        return js.integrate(js.hamiltonian(hamiltonian, SPIN), START, T_END, tol=tol).x

    ours = bench.contender("jaxsplit", TOLERANCES, final, error, ACCURACY)
    taylor = peers.one_with_heyoka(bench, equations(), row, T_END, error, ACCURACY)
    bench.take_turns()
    bench.faster(ours, taylor, 1.2)
    bench.compiles_quickly(ours)
