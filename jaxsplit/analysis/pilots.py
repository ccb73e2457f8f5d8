"""Pilot runs for `tune`: a reference that can be trusted, or the reason why there is none."""

import dataclasses
import time
import warnings
from typing import Any

import jax
import numpy as np

from jaxsplit.methods.method import Method
from jaxsplit.running.batch import integrate_batch
from jaxsplit.running.integrate import integrate
from jaxsplit.state import PyTree, State, Status
from jaxsplit.systems.system import System

FIRST_STEPS = 32
# The reference must be good to this part of the tolerance, and a choice leaves room for that.
DOUBT = 1 / 8
# Pilots are compared at these parts of the run: early ones show truncation before chaos hides it.
_FRACTIONS = np.concatenate([4.0 ** np.arange(-11, -2), np.arange(1, 33) / 32])


def _position(state: State) -> PyTree:
    return state.x


@dataclasses.dataclass
class PilotRuns:
    """Runs the experiments, within the limits on steps and time."""

    system: System
    t0: float
    times: np.ndarray
    longest_step: float  # A run of n steps has an nth of this as its dt.
    tol: float
    eps: float
    batch: bool
    max_steps: int
    max_seconds: float
    compensated: bool
    began: float = dataclasses.field(default_factory=time.monotonic)
    status: int = Status.DONE
    last_grid_time: Any = None

    def run(self, state: State, method: Method, steps: float, *, rows: bool = True) -> list[Any]:
        """The leaves of the position, each of shape (orbits, times, vectors, components)."""
        if steps > self.max_steps + 1:
            raise self.gave_up(f"max_steps={self.max_steps:,}")
        if time.monotonic() - self.began > self.max_seconds:
            raise self.gave_up(f"max_seconds={self.max_seconds:g}")
        ts = self.times if rows else self.times[-1:]
        options = {"method": method, "save": _position, "compensated": self.compensated}
        options["check"] = False  # most pilots are too coarse on purpose
        with warnings.catch_warnings():
            # A pilot whose step is too long may well blow up.
            warnings.filterwarnings("ignore", ".*turned non-finite", RuntimeWarning)
            run: Any = integrate_batch if self.batch else integrate
            solution = run(self.system, state, ts, dt=self.longest_step / steps, **options)
        self.status, self.last_grid_time = int(np.max(solution.status)), solution.final.t
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(solution.saved)]
        leaves = leaves if self.batch else [leaf[None] for leaf in leaves]
        return [a.reshape(*a.shape[:2], -1, a.shape[-1] if a.ndim > 2 else 1) for a in leaves]

    def gave_up(self, limit: str) -> ValueError:
        cause = (
            f"the last run stopped early, with status {Status(self.status).name}: end it sooner"
            if self.status
            else "for close approaches use regularized, or else raise tol or that limit"
        )
        return ValueError(f"tol={self.tol:g} is out of reach within {limit}; {cause}")


@np.errstate(all="ignore")
def distance(first: list[Any], second: list[Any]) -> np.ndarray:
    """The largest distance between partners, of shape (orbits, times). NaN counts as infinite."""
    lengths = [
        np.hypot.reduce(abs(a - b), axis=-1, initial=0).max(axis=-1, initial=0)
        for a, b in zip(first, second, strict=True)
    ]
    return np.nan_to_num(np.max(lengths, axis=0), nan=np.inf, posinf=np.inf).astype(float)


def shorten_to_whole_steps(pilots: PilotRuns, state: State, method: Method) -> None:
    """Regularized steps can outgrow the run. Runs of one side step agree, and prove nothing."""
    starts = np.asarray(state.t)
    while pilots.longest_step > pilots.eps * np.ptp(pilots.times):
        pilots.run(state, method, 1)
        moved = abs(pilots.last_grid_time - starts) > 4 * pilots.eps * abs(starts)
        if np.all(moved | (starts == pilots.times[-1])):
            return
        pilots.longest_step /= 4


def reference_run(pilots: PilotRuns, state: State, method: Method) -> tuple[list[Any], int]:
    """Halve the step until that no longer matters. Returns the last run and its steps."""
    steps, last_gap = FIRST_STEPS, np.inf
    coarse = pilots.run(state, method, steps)
    while True:
        steps *= 2
        fine = pilots.run(state, method, steps)
        gap = distance(coarse, fine)[:, -1].max()
        if gap <= DOUBT * pilots.tol:
            return fine, steps
        if last_gap / 8 < gap < np.inf:
            noise = _rounding(pilots, state, method, steps, coarse, fine)
            if noise is not None:
                raise _out_of_reach(pilots, noise, _size(fine)[-1], steps)
        coarse, last_gap = fine, gap


def _rounding(
    pilots: PilotRuns, state: State, method: Method, steps: int, coarse: list[Any], fine: list[Any]
) -> np.ndarray | None:
    """The effect of rounding at each time, if it spoils `tol` and outweighs truncation."""
    # A step that differs in its last digits has the same truncation error and fresh rounding.
    twin = pilots.run(state, method, steps * (1 + pilots.eps**0.6))
    noise = np.maximum.accumulate(distance(fine, twin).max(axis=0))
    floor = noise + pilots.eps * _size(fine)
    if noise[-1] <= DOUBT * pilots.tol or np.any(distance(coarse, fine).max(axis=0) > 10 * floor):
        return None
    # Chaos grows by degrees. A leap may come from a close approach that the step does not yet
    # resolve, or from times too far apart to show the growth, so then look closer.
    lost = np.argmax(noise > DOUBT * pilots.tol)
    if np.all(floor[1 : lost + 1] <= 1e3 * floor[:lost]):
        return noise
    if _FRACTIONS[lost] > 0.5:
        return None
    closer = dataclasses.replace(pilots, times=pilot_times(pilots.t0, pilots.times[lost]))
    runs = (closer.run(state, method, n) for n in (steps // 2, steps))
    return None if _rounding(closer, state, method, steps, *runs) is None else noise


def _size(run: list[Any]) -> np.ndarray:
    return np.maximum.accumulate(distance(run, [0] * len(run)).max(axis=0))


def pilot_times(t0: float, t_end: float) -> np.ndarray:
    return t_end - (t_end - t0) * (1 - _FRACTIONS)


def _out_of_reach(pilots: PilotRuns, noise: np.ndarray, size: float, steps: int) -> ValueError:
    swamped = noise[-1] > 0.1 * size
    # Without chaos, rounding errors grow as a low power of time.
    cause = "rounding alone"
    if swamped or noise[-1] > 1e3 * pilots.eps * size * steps**1.5:
        cause = "chaos magnifies rounding until it"
    remedies = [f"end by t={t:.10g}" for t in pilots.times[noise <= DOUBT * pilots.tol][-1:]]
    if not swamped:
        remedies.append(f"raise tol above {noise[-1] / DOUBT:.0e}")
    remedies.append("try float64" if pilots.eps > 1e-10 else "try compensated=True")
    return ValueError(
        f"tol={pilots.tol:g} is out of reach: {cause} moves the final position by about "
        f"{noise[-1]:.0e}, and a shorter step does not help; {', or '.join(remedies)}"
    )
