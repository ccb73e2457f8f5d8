"""The kepler work's gradient: of the summed final y, by gm and by all starts, to 1e-6 relative."""

from typing import Any

import diffrax
import jax
import numpy as np

import jaxsplit as js
from benchmarks import peers
from benchmarks.harness import Bench, Ratio, tolerances
from benchmarks.kepler import START, T_END, error as position_error, force

ACCURACY = 1e-6


def exact() -> tuple[np.ndarray, ...]:
    """After whole periods, a change in the start shows only as itself and as a shift in phase."""
    r, speed = START.x[:, 0], START.v[:, 1]
    # y gains -speed · T · δP/P. With a = gm = 1, P ∝ gm · (-E)^(-3/2) and E = -1/2.
    by_energy = -3 * speed * T_END
    by_x = np.stack([by_energy / r**2, np.ones_like(r)], axis=1)
    by_v = np.stack([np.zeros_like(r), by_energy * speed], axis=1)
    return np.sum(-speed * T_END - by_energy / r), by_x, by_v


def error(gradient: Any) -> float:
    by_gm, *by_start = exact()
    found, wanted = np.hstack(gradient[1:]), np.hstack(by_start)
    each = np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
    return max(abs(gradient[0] / by_gm - 1), each.max())


def run(bench: Bench) -> None:
    def final(gm: Any, x: Any, v: Any, tol: Any) -> jax.Array:
        return js.integrate_batch(js.newtonian(force, gm), js.State(x, v), T_END, tol=tol).x

    forward = jax.jit(final)
    backward = jax.jit(jax.grad(lambda *args: final(*args)[:, 1].sum(), argnums=(0, 1, 2)))
    point = (1.0, START.x, START.v)

    def at_point(function: Any) -> Any:
        return lambda tol: function(*point, tol)

    ours = bench.contender("jaxsplit", tolerances(1e-4), at_point(backward), error, ACCURACY)
    plain = bench.contender(
        "jaxsplit, forward only", [float(ours.setting)], at_point(forward), position_error, np.inf
    )

    def one(x: Any, v: Any, gm: Any, tolerance: Any) -> Any:
        # Enough checkpoints for every step, so that diffrax replays none.
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=256)

        def final_y(gm: Any, x: Any, v: Any) -> Any:
            return peers.diffrax_orbit(force, T_END, x, v, (gm,), tolerance, adjoint=adjoint)[1]

        return jax.grad(final_y, argnums=(0, 1, 2))(gm, x, v)

    many = peers.in_chunks(one)

    def by_diffrax(gm: Any, x: Any, v: Any, tolerance: Any) -> Any:
        by_gm, by_x, by_v = many(x, v, gm, tolerance)
        return by_gm.sum(), by_x, by_v

    peer = bench.contender(
        "diffrax Dopri8", tolerances(1e-6), lambda t: by_diffrax(*point, t), error, ACCURACY
    )
    bench.take_turns()
    cost = ours.seconds / plain.seconds
    bench.ratios.append(Ratio("gradient over forward run", cost, 4, at_most=True))
    bench.faster(ours, peer, 20)
    bench.compiles_quickly(ours)
