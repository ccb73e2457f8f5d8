"""Weigh a planet that is never seen, from the times at which its inner neighbour transits.

The data are simulated with SciPy, plus 30 s of noise. The unseen planet's orbit is taken as known.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import jaxsplit as js

G = 0.01720209895**2  # In au, days and solar masses.
EARTH = 3.0035e-6
MINUTES = 24 * 60
SIGMA = 0.5 / MINUTES
COUNT = 40
T_END = 405.0
TRUTH = {"mass": 30.0, "period": 10.0, "t_transit": 5.2}  # Earth masses and days.
GUESS = {"mass": 10.0, "period": 10.01, "t_transit": 5.3}


def planets(params: dict[str, Any]) -> tuple[jax.Array, js.State]:
    """The masses and the start. The periods are near 1:2, which makes the signal large."""
    masses = jnp.array([1, 5 * EARTH, params["mass"] * EARTH])
    periods, transits = [params["period"], 21.0], [params["t_transit"], 17.7]
    return masses, js.orbits.from_transits(masses, periods, transits, esinw=0.02, G=G)


def transit_times(observed: np.ndarray, params: dict[str, Any]) -> jax.Array:
    masses, start = planets(params)
    return js.transit_times(js.nbody(masses, G=G), start, 1, observed)


def observe() -> np.ndarray:
    masses, start = jax.tree.map(np.asarray, jax.jit(planets)(TRUTH))

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        x, v = y.reshape(2, 3, 3)
        apart = x - x[:, None]
        cubes = np.sum(apart**2, axis=-1) ** 1.5 + np.eye(3)
        return np.ravel([v, np.sum((G * masses / cubes)[..., None] * apart, axis=1)])

    def transit(t: float, y: np.ndarray) -> float:
        """Seen from +z, the planet's x falls through the star's in the middle of a transit."""
        return y[3] - y[0]

    transit.direction = -1  # type: ignore[attr-defined]
    y = np.ravel([start.x, start.v])
    run = solve_ivp(rate, (0, T_END), y, "DOP853", events=transit, rtol=1e-11, atol=1e-14)
    return run.t_events[0][:COUNT] + np.random.default_rng(0).normal(0, SIGMA, COUNT)


def main(argv: list[str] | None = None) -> Any:
    """Returns the result of the fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="no effect: this is quick already")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    observed = observe()
    model = functools.partial(transit_times, observed)
    result = js.fit(model, GUESS, observed, SIGMA, bounds=({"mass": 0.0}, None))
    print(f"{'':10}{'guess':>10}{'fit':>12}{'error':>10}{'truth':>10}")
    for name, truth in TRUTH.items():
        value, error = result.params[name], result.errors[name]
        print(f"{name:10}{GUESS[name]:10.2f}{value:12.5f}{error:10.5f}{truth:10.2f}")
    print(f"chi2 = {result.chi2:.1f} for {result.dof} degrees of freedom")

    number = np.arange(COUNT)
    steady = np.polyval(np.polyfit(number, observed, 1), number)
    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.errorbar(observed, (observed - steady) * MINUTES, SIGMA * MINUTES, fmt=".", label="data")
    axes.plot(observed, (result.prediction - steady) * MINUTES, label="fit")
    axes.set(xlabel="time [days]", ylabel="delay against a steady period [min]")
    axes.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "transit_times.png")
    plt.close(figure)
    print(f"\nsaved {args.out / 'transit_times.png'}")
    return result


if __name__ == "__main__":
    main()
