"""What an orbit and its covariance foretell: close approaches, impacts, and places on the sky."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.analysis.crossings import crossings
from jaxsplit.astrometry import earth
from jaxsplit.astrometry.calendar import date_text, day_and_fraction
from jaxsplit.astrometry.constants import KM, SECOND, radius_of
from jaxsplit.astrometry.determination.arc import ObservedArc, circumstances_of
from jaxsplit.astrometry.determination.dynamics import Dynamics, in_pieces
from jaxsplit.astrometry.planets import Planets
from jaxsplit.astrometry.readers.astrometry import placed
from jaxsplit.astrometry.readers.records import Record, station_code
from jaxsplit.running.batch import integrate_batch
from jaxsplit.state import Solution, State, Status
from jaxsplit.systems.system import raise_known
from jaxsplit.tracing.compiling import compiled, compiled_for

_ZEROS_AT_ONCE, _CLONES_AT_ONCE = 64, 128
_AT_THE_SURFACE = 1 + 1e-6


class Posterior(NamedTuple):
    """The orbit at the time of the fit, where its errors are most nearly Gaussian."""

    dynamics: Dynamics
    epoch: float
    orbit: np.ndarray
    root: np.ndarray  # of the covariance

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The orbit at another time, and the root of its covariance."""
        (jet,) = self.dynamics.carried(self.orbit, self.epoch, np.array([t]))
        return jet[:, 0], jet[:, 1:] @ self.root

    def clones(self, count: int, seed: int) -> np.ndarray:
        """Orbits drawn at random."""
        normal = np.random.default_rng(seed).standard_normal((count, self.root.shape[1]))
        return self.orbit + normal @ self.root.T

    def time(self, when: Any) -> float:
        """The t of a date in UTC; a number is a t already."""
        if isinstance(when, str):
            when = earth.instants(*(np.array([part]) for part in day_and_fraction(when))).t[0]
        if np.shape(when) or not np.isfinite(when):
            raise ValueError(f"{when} is not one time: give a t, or a date such as '2029-04-13'")
        raise_known([self.dynamics.planets.span_fault(when, when)])
        return float(when)


class Approach(NamedTuple):
    """A least distance from a body's centre, or the arrival at its radius if it `is_impact`.

    Times are in days (TDB), and lengths in au. The errors are 1σ, by the linear covariance.
    """

    body: str
    t: float
    t_error: float
    distance: float
    distance_error: float
    speed: float
    is_impact: bool

    def __str__(self) -> str:
        when = f"{date_text(self.t)} TDB ± {self.t_error / SECOND:,.2f} s"
        speed = f"at {self.speed * SECOND / KM:.2f} km/s"
        if self.is_impact:
            return f"{self.body}: impact, {when}, {speed}"
        distance = f"{self.distance / KM:,.1f} ± {self.distance_error / KM:,.1f} km"
        return f"{self.body}: {distance}, {when}, {speed}"


class ImpactChance(NamedTuple):
    """The share of the clones that hit, its binomial error, and when each hit, or NaN."""

    chance: float
    error: float
    t: np.ndarray


class SkyPosition(NamedTuple):
    """An astrometric place in the ICRF, in degrees; its 1σ errors on the sky, in arcseconds, and
    their correlation; and the distance in au."""

    ra: float
    dec: float
    ra_error: float
    dec_error: float
    correlation: float
    distance: float


def _encounter_conditions(planets: Planets, direction: Any, state: State) -> jax.Array:
    """For each planet, one that rises through 0 at a least distance; then, one at its surface."""
    x, v = (a[:, 1 : planets.main_count] for a in planets.at(state.t))
    x, v = state.x[:, None] - x, state.v[:, None] - v
    radii = np.array([radius_of(name) for name in planets.names[1 : planets.main_count]])
    r = jnp.sqrt((x * x).sum(0))
    return jnp.concatenate([(x * v).sum(0) / r, direction * (radii - r)])


@compiled
def _encounters(dynamics: Dynamics, orbit: Any, t: Any, until: Any) -> tuple[Solution, jax.Array]:
    """The next zeros of those conditions, and the distances and speeds from each planet there."""
    planets, start = dynamics.planets, State(orbit[:3], orbit[3:6], t)
    condition = jax.tree_util.Partial(_encounter_conditions, planets, jnp.sign(until - t))
    options: dict[str, Any] = {"max_count": _ZEROS_AT_ONCE, "direction": 1, "terminal": True}
    zeros = crossings(dynamics.system(orbit), start, until, condition, **options)
    return zeros, jnp.linalg.norm(zeros.x[:, None] - planets(zeros.t).x, axis=-1)


def approaches(posterior: Posterior, start: float, until: float, within: float) -> list[Approach]:
    """Those from `start` to `until`, in the order met, up to the first impact."""
    planets, found = posterior.dynamics.planets, list[Approach]()
    orbit, t, count = posterior.at(start)[0], np.float64(start), planets.main_count - 1
    while True:
        zeros, distances = jax.device_get(_encounters(posterior.dynamics, orbit, t, until))
        for i in np.flatnonzero(zeros.ok):
            is_impact, row = divmod(int(zeros.entry[i]), count)
            if is_impact or distances[i, row + 1] <= within:
                found.append(_with_errors(posterior, row + 1, float(zeros.t[i]), bool(is_impact)))
                if found[-1].distance < _AT_THE_SURFACE * radius_of(found[-1].body):
                    return [*found[:-1], found[-1]._replace(is_impact=True)]
        if zeros.status != Status.DONE:
            raise ValueError(
                f"the orbit cannot be followed to {date_text(until)} ({zeros.status.name}): "
                "ask for a shorter span"
            )
        if not zeros.ok.all():
            return found
        # A little past the last zero, so that it is not found again.
        t = zeros.t[-1] + np.sign(until - t) * SECOND
        last = np.r_[zeros.x[-1], zeros.v[-1], orbit[6:]]
        orbit = posterior.dynamics.carried(last, zeros.t[-1], np.array([t]))[0, :, 0]


def _with_errors(posterior: Posterior, row: int, t: float, is_impact: bool) -> Approach:
    """A change of the orbit shifts the time so that the condition stays 0."""
    planets = posterior.dynamics.planets
    (jets,) = posterior.dynamics.motions(posterior.orbit, posterior.epoch, np.array([t]))
    x, v, a = jets[..., 0] - np.asarray(_motions_of(planets, np.float64(t)))[..., row]
    dx, dv, _ = jets[..., 1:] @ posterior.root
    distance = np.linalg.norm(x)
    dt = -(x @ dx) / (x @ v) if is_impact else -(v @ dx + x @ dv) / (v @ v + x @ a)
    change = (x @ dx + (x @ v) * dt) / distance
    sizes = np.linalg.norm(dt), distance, np.linalg.norm(change), np.linalg.norm(v)
    t_error, distance, distance_error, speed = map(float, sizes)
    return Approach(planets.names[row], t, t_error, distance, distance_error, speed, is_impact)


@compiled
def _motions_of(planets: Planets, t: Any) -> jax.Array:
    (x, v), (_, a) = jax.jvp(planets.at, (t,), (jnp.ones_like(t),))
    return jnp.stack([x, v, a])


def followed_clones(
    posterior: Posterior, count: int, seed: int, ts: Any, options: dict[str, Any]
) -> Solution:
    """A batch in which only the free parameters of the system differ."""
    orbits = posterior.clones(count, seed)
    system, single = map(posterior.dynamics.system, (orbits.T, posterior.orbit))
    leaves, structure = jax.tree.flatten(system)
    pairs = zip(leaves, jax.tree.leaves(single), strict=True)
    axes = structure.unflatten(0 if np.ndim(a) > np.ndim(b) else None for a, b in pairs)
    states = State(orbits[:, :3], orbits[:, 3:6], posterior.epoch)
    return integrate_batch(system, states, ts, in_axes=(axes, 0, None), **options)


def _height(body: Planets, radius: Any, state: State) -> jax.Array:
    return jnp.linalg.norm(state.x - body.at(state.t)[0][:, 0]) - radius


@compiled_for(0)
def _impacts(name: str, dynamics: Dynamics, t: Any, until: Any, orbits: Any) -> tuple[Any, Any]:
    """When each reaches the body's radius, and the status of its run."""
    height = jax.tree_util.Partial(_height, dynamics.planets.only(name), radius_of(name))

    def first(orbit: jax.Array) -> tuple[Any, Any]:
        start = State(orbit[:3], orbit[3:6], t)
        zeros = crossings(dynamics.system(orbit), start, until, height, max_count=1, terminal=True)
        return zeros.t[0], zeros.status

    return jax.vmap(first)(orbits)


def impact_chance(
    posterior: Posterior, until: float, body: str, count: int, seed: int
) -> ImpactChance:
    """By following `count` clones from the time of the fit."""
    dynamics = posterior.dynamics
    name = dynamics.planets.names[dynamics.planets.row(body)]
    follow = functools.partial(_impacts, name, dynamics, posterior.epoch, until)
    t, status = in_pieces(follow, _CLONES_AT_ONCE, posterior.clones(count, seed))
    if failed := np.count_nonzero(status != Status.DONE):
        raise ValueError(
            f"{failed:,} of the {count:,} clones cannot be followed to {date_text(until)}, so the "
            "chance is unknown: ask for a shorter span"
        )
    chance = float(np.mean(~np.isnan(t)))
    # With no hit, or no miss, the error is that of one clone.
    return ImpactChance(chance, max(float(np.sqrt(chance * (1 - chance) / count)), 1 / count), t)


def sky_position(posterior: Posterior, date: str, station: str) -> SkyPosition:
    """From one observatory, at one date in UTC."""
    record = Record(0, ("",), *day_and_fraction(date), station_code(str(station)), (0.0, 0.0))
    planned = placed("", [("", record)])
    around = circumstances_of(posterior.dynamics, planned)
    computed = ObservedArc(posterior.dynamics, posterior.epoch, planned, around).computed(
        posterior.orbit
    )
    spread = (
        planned.replace(measured=computed.value).scale.T * computed.jacobian[0] @ posterior.root
    )
    errors = np.linalg.norm(spread, axis=1)
    numbers = *computed.value[0], *errors, spread[0] @ spread[1] / errors.prod()
    return SkyPosition(*map(float, (*numbers, computed.distance[0, 0])))
