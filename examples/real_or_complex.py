"""Do real coefficients suit conservative systems, and complex ones dissipative systems?

That is the guess in §7 of Schwartz (2017). Every motion here has a known period, so the error
after whole periods is the distance of (x, v) from where it started. The full run takes a minute
or two. It follows three conservative and three damped motions, at fixed steps, and shows this:

- For each force call, complex methods are more accurate on both kinds of system. After 100 Kepler
  periods at 512 calls each, the error is 8.1e-2 for `r4` and 5.3e-4 for `r4_complex`; it is 1.8e-4
  for the default, which is real and of order 8, and 4.8e-7 for `complex8`.
- A complex call costs more than a real one, which uses up much of that gain. The table's last
  column and the plots against seconds say how much, on your machine.
- Complex methods let the energy drift. On Kepler at 64 calls a period, the relative error of `r4`
  stays at 3.4e-2 for 10,000 periods, while that of `r4_complex` grows from 1.0e-3 to 1.3e-2. A
  real method bounds the error only if its step resolves the motion: at this cost the default takes
  about three steps an orbit, and loses Kepler and Van der Pol altogether.
- Stiff damping needs forward steps. At a damping rate of 1000, `r4` needs 4,096 calls a period
  just to stay finite, and the default 8,192. `r2` and the complex methods are stable at 64. Their
  high order shows only once the step nears the damping time, from about 2,000 calls a period; with
  longer steps `r2` is as good. This holds for `linear_in_velocity`, whose kick is exact.

In the damped problems, the energy is compared with the true motion's after whole periods.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ellipk

import jaxsplit as js

SHORT, LONG = 100, 10_000  # periods
FINE, COARSE = 512, 64  # force calls a period, for the table's errors and for the energy
SAMPLES = 200
STYLES = {"r2": "k:", "r4": "C0--", "r4_complex": "C3--", "default": "C0-", "complex8": "C3-"}


class Problem(NamedTuple):
    system: Any
    start: js.State
    period: float
    energy: Callable[[Any], Any]
    conservative: bool


def kepler() -> Problem:
    system = js.conservative(lambda t, x: -1 / jnp.linalg.norm(x))
    start = js.State([0.5, 0.0], [0.0, 3**0.5])
    return Problem(system, start, 2 * np.pi, lambda s: js.energy(system, s), True)


def pendulum_energy(state: Any) -> Any:
    return np.square(state.v) / 2 - np.cos(state.x)


def pendulum() -> Problem:
    system = js.newtonian(lambda t, x: -jnp.sin(x))
    return Problem(system, js.State(2.0, 0.0), 4 * ellipk(np.sin(1) ** 2), pendulum_energy, True)


def quartic() -> Problem:
    def energy(state: Any) -> Any:
        return np.square(state.v) / 2 + np.power(state.x, 4) / 4

    system = js.newtonian(lambda t, x: -(x**3))
    return Problem(system, js.State(1.0, 0.0), 4 * ellipk(0.5), energy, True)


def van_der_pol() -> Problem:
    """On its limit cycle for μ = 1."""
    system = js.linear_in_velocity(lambda t, x: -x, lambda t, x: 1 - x**2)
    start = js.State(2.00861986087484, 0.0)
    return Problem(system, start, 6.66328685932313, lambda s: (s.x**2 + s.v**2) / 2, False)


def drive(t: Any, x: jax.Array, damping: float) -> jax.Array:
    """A hard spring, and the push that makes x = sin t its steady motion."""
    return -2 * x - x**3 + jnp.sin(t) + jnp.sin(t) ** 3 + damping * jnp.cos(t)


def friction(t: Any, x: jax.Array, damping: float) -> float:
    return -damping


def driven(damping: float) -> Problem:
    def energy(state: Any) -> Any:
        return state.v**2 / 2 + state.x**2 + state.x**4 / 4

    system = js.linear_in_velocity(drive, friction, damping)
    return Problem(system, js.State(0.0, 1.0), 2 * np.pi, energy, False)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Kepler, e = 0.5": kepler,
    "Pendulum": pendulum,
    "Quartic well": quartic,
    "Van der Pol": van_der_pol,
    "Duffing, damping 0.5": lambda: driven(0.5),
    "Duffing, damping 1000": lambda: driven(1000.0),
}


class Trial(NamedTuple):
    calls: int  # a period
    seconds: float
    error: float
    periods: np.ndarray
    energy_errors: np.ndarray


def trial(problem: Problem, name: str, calls: int, periods: int) -> Trial:
    """One run with `calls` force calls a period."""
    method = js.METHODS[problem.system.default_method if name == "default" else name]
    # A conserved energy is sampled all round the orbit; any other is known only at whole periods.
    marks = np.geomspace(1, periods, SAMPLES)
    marks = marks if problem.conservative else marks.round()
    ts, dt = marks * problem.period, problem.period * method.stages / calls
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Some runs blow up.
        began = time.process_time()
        run = jax.device_get(js.integrate(problem.system, problem.start, ts, dt=dt, method=method))
        seconds = time.process_time() - began
        miss = np.linalg.norm([run.x[-1] - problem.start.x, run.v[-1] - problem.start.v])
        drift = abs(problem.energy(run) / problem.energy(problem.start) - 1)
    return Trial(calls, seconds, float(miss), marks, np.asarray(drift))


def sweep(problem: Problem, name: str, periods: int, most_calls: int) -> dict[int, Trial]:
    """Trials at a cost that doubles, until rounding is near."""
    trial(problem, name, FINE, 1)  # compiles
    trials = {}
    for calls in (2**n for n in range(6, most_calls.bit_length())):
        trials[calls] = trial(problem, name, calls, periods)
        if calls >= FINE and trials[calls].error < 1e-12 * periods:
            break
    return trials


Results = dict[str, dict[str, dict[int, Trial]]]


def print_table(short: Results, long: Results, periods: int) -> None:
    print(f"Errors at {FINE} force calls a period, and energy at {COARSE}. nan: the run blew up.")
    heads = [f"error, {SHORT}", f"error, {periods:,}", "energy, start", "energy, end", "ns a call"]
    for title, by_method in long.items():
        print(f"\n{title:22}" + "".join(f"{head:>15}" for head in heads))
        for name, trials in by_method.items():
            run = trials[FINE]
            early, late = (part.max() for part in np.split(trials[COARSE].energy_errors, 4)[::3])
            figures = short[title][name][FINE].error, run.error, early, late
            speed = 1e9 * run.seconds / (run.calls * periods) if np.isfinite(run.error) else np.nan
            print(f"  {name:20}" + "".join(f"{f:15.1e}" for f in figures) + f"{speed:15.0f}")


def plot(
    results: Results,
    curve: Callable[[dict[int, Trial]], Any],
    x: str,
    y: str,
    path: Path,
    floor: float = 1e-15,
) -> None:
    """A panel for each problem, with the line `curve(trials)` for each method."""
    figure, panels = plt.subplots(
        2, len(results) // 2, figsize=(10, 6), sharey=True, layout="constrained"
    )
    for panel, (title, by_method) in zip(panels.flat, results.items(), strict=True):
        for name, trials in by_method.items():
            label = "default (real, order 8)" if name == "default" else name
            panel.loglog(*curve(trials), STYLES[name], label=label)
        panel.set(title=title, ylim=(floor, 10))
        panel.tick_params(which="minor", labelbottom=False)
    figure.supylabel(y)
    figure.supxlabel(x)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=75)
    plt.close(figure)


def error_against(cost: str) -> Callable[[dict[int, Trial]], Any]:
    return lambda trials: np.transpose([(getattr(t, cost), t.error) for t in trials.values()])


def energy_drift(trials: dict[int, Trial]) -> Any:
    return trials[COARSE].periods, np.maximum.accumulate(trials[COARSE].energy_errors)


def main(argv: list[str] | None = None) -> tuple[Results, Results]:
    """Returns the short and the long trials, by problem, method and force calls a period."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plots")
    parser.add_argument("--quick", action="store_true", help="two problems and two methods")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    titles, names, periods, most = list(PROBLEMS), list(STYLES), LONG, 64 * FINE
    if options.quick:
        titles, names, periods, most = titles[::5], ["r4", "r4_complex"], LONG // 10, FINE
    problems = {title: PROBLEMS[title]() for title in titles}
    short, long = (
        {
            title: {name: sweep(problem, name, length, most_calls) for name in names}
            for title, problem in problems.items()
        }
        for length, most_calls in ((SHORT, most), (periods, 2 * FINE))
    )
    print_table(short, long, periods)

    options.out.mkdir(parents=True, exist_ok=True)
    costs = {"calls": "force calls a period", "seconds": "seconds of CPU time"}
    for kind, results, length in (("short", short, SHORT), ("long", long, periods)):
        for cost, label in costs.items():
            path = options.out / f"real_or_complex_{kind}_{cost}.png"
            plot(results, error_against(cost), label, f"error after {length:,} periods", path)
    path = options.out / "real_or_complex_energy.png"
    plot(
        long, energy_drift, "periods", f"largest energy error, {COARSE} calls a period", path, 1e-6
    )
    return short, long


if __name__ == "__main__":
    main()
