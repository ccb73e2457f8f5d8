"""Weigh a dark body that has flown past a star cluster, by gradient through a tree run.

The data are the stars' velocities along the line of sight afterwards. They are made by the direct
sum with a known mass, and have noise added. Units are those of the cluster: G = M = a = 1.
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxsplit as js

TRUE_MASS, GUESS, NOISE = 0.3, 1.0, 0.02


def velocities_after(stars: js.orbits.Bodies, mass: float, tree_tol: float | None) -> jax.Array:
    """Each star's velocity along z, once an intruder of this mass has passed."""
    x, v = np.r_[stars.state.x, [[-4, 0, 1.5]]], np.r_[stars.state.v, [[4, 0, 0]]]
    system = js.nbody(jnp.append(stars.masses, mass), softening=0.2, tree_tol=tree_tol)
    options = {"dt": 0.04, "method": "r2", "adjoint": "reversible", "check": False}
    return js.integrate(system, js.State(x, v), 2.0, **options).v[:-1, 2]


def main(argv: list[str] | None = None) -> float:
    """Returns the fitted mass."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="a few hundred stars")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    stars = js.sample.plummer(200 if args.quick else 10_000)
    model = functools.partial(velocities_after, stars)
    data = model(TRUE_MASS, None) + np.random.default_rng(1).normal(0, NOISE, len(stars.masses))

    @jax.jit
    @jax.value_and_grad
    def misfit(mass: jax.Array) -> jax.Array:
        return jnp.mean(((model(mass[0], 1e-3) - data) / NOISE) ** 2)

    tried = []

    def reported(mass: np.ndarray) -> tuple[jax.Array, jax.Array]:
        value, slope = misfit(mass)
        tried.append((mass[0], value))
        print(f"mass {mass[0]:.4f}: χ² for each star {value:7.3f}, slope {slope[0]:8.3f}")
        return value, slope

    # A tree's forces are rough at the level of its tolerance, so the slope never quite vanishes.
    best = minimize(reported, [GUESS], jac=True, bounds=[(0.01, 10)], options={"gtol": 0.02}).x[0]
    print(f"fitted mass {best:.4f}; true mass {TRUE_MASS}")

    figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
    ax.semilogy(*np.transpose(tried), "o:", label="the fit's trials")
    ax.axvline(TRUE_MASS, color="gray", label="true mass")
    ax.set(xlabel="mass of the intruder", ylabel="χ² for each star")
    ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "weigh_intruder.png", dpi=90)
    return best


if __name__ == "__main__":
    main()
