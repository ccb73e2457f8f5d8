"""The result of `fit_orbit`, and its table."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.arrays import turned, whole_number
from jaxsplit.astrometry.calendar import date_text
from jaxsplit.astrometry.constants import OBLIQUITY, ORIGIN
from jaxsplit.astrometry.determination import forecasts
from jaxsplit.astrometry.determination.forecasts import (
    Approach,
    ImpactChance,
    Posterior,
    SkyPosition,
)
from jaxsplit.astrometry.observations import Observations
from jaxsplit.fitting.result import digits
from jaxsplit.orbits.elements import Elements, to_elements
from jaxsplit.state import Solution, State
from jaxsplit.systems.system import System
from jaxsplit.tracing.compiling import compiled

MOST_CLONES = 10**7
_UNITS = {"optical": "arcsec", "delay": "us", "doppler": "Hz"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedOrbit:
    """What `fit_orbit` found. A time may be given to its methods as a t, or as a date in UTC.

    Attributes:
        state: The body at the time asked for: in the barycentric ICRF, in au and days.
        params: The values of the parameters named in `free`.
        covariance: That of x, v and those parameters, in this order. It is widened by χ²/dof if
            that is above 1, and never narrowed.
        system: The `small_body` with those parameters, for `integrate` and `orbits.observe`.
        observations: Those that were given.
        residuals: Observed minus computed, like `observations.sigma`: in arcseconds, µs or Hz.
        rejected: For each observation, whether it was left out.
        chi2: That of the others.
        dof: Their degrees of freedom.
        converged: Whether one orbit was found that fits the observations.
        message: What there is to say of that.
    """

    state: State
    params: dict[str, float]
    covariance: np.ndarray
    system: System
    observations: Observations
    residuals: np.ndarray
    rejected: np.ndarray
    chi2: float
    dof: int
    converged: bool
    message: str
    _posterior: Posterior
    _root: np.ndarray

    @classmethod
    def _of(cls, posterior: Posterior, t: float, **fields: Any) -> "FittedOrbit":
        """With the state and the covariance at the time t."""
        orbit, root = posterior.at(t)
        return cls(
            state=State(orbit[:3], orbit[3:6], t),
            params=dict(zip(posterior.dynamics.free, orbit[6:].tolist(), strict=True)),
            covariance=root @ root.T,
            system=posterior.dynamics.system(orbit),
            _posterior=posterior,
            _root=root,
            **fields,
        )

    @property
    def errors(self) -> dict[str, Any]:
        """The 1σ errors of `"x"`, `"v"` and each of `params`."""
        errors = np.sqrt(self.covariance.diagonal())
        return {"x": errors[:3], "v": errors[3:6]} | dict(zip(self.params, errors[6:], strict=True))

    @property
    def elements(self) -> Elements:
        """About the Sun and in the ecliptic of J2000, as JPL and the MPC give them; in radians."""
        return Elements(*self._elements[0][:6])

    @property
    def element_errors(self) -> Elements:
        """Their 1σ errors."""
        return Elements(*self._elements[1][:6])

    @functools.cached_property
    def _elements(self) -> tuple[list[float], list[float]]:
        planets, state = self._posterior.dynamics.planets, self.state
        sun = planets(float(state.t))
        start = np.array([state.x, state.v]) - np.array([sun.x, sun.v])[:, 0]
        jacobian, values = _ecliptic_elements(np.asarray(planets.gm)[0], start.ravel())
        errors = np.linalg.norm(np.asarray(jacobian) @ self._root[:6], axis=1)
        return values.tolist(), errors.tolist()

    def approaches(self, until: Any, *, since: Any = None, within: float = 0.05) -> list[Approach]:
        """The passes within `within` au of a planet or the Moon, which end at an impact.

        They are sought from `since`, by default the last observation. Each has `.body`, `.t`,
        `.t_error`, `.distance`, `.distance_error`, `.speed` and `.is_impact`, in au and days.
        The errors are linear: where one is near the distance itself, use `clones`.
        """
        since = self.observations.t[~self.rejected].max() if since is None else since
        since, until = map(self._posterior.time, (since, until))
        return forecasts.approaches(self._posterior, since, until, float(within))

    def clones(self, count: int, ts: Any, *, seed: int = 0, **options: Any) -> Solution:
        """Draw orbits from the covariance, and follow them to the times `ts`.

        They start within the arc, where the errors are most nearly Gaussian, and each has its own
        `params`. The options and the result are those of `integrate_batch`.
        """
        count = whole_number("count", count, 1, MOST_CLONES)
        return forecasts.followed_clones(self._posterior, count, seed, ts, options)

    def impact_chance(
        self, until: Any, body: str = "Earth", *, clones: int = 1000, seed: int = 0
    ) -> ImpactChance:
        """The share of some clones that come within a body's equatorial radius by then.

        It has `.chance`, its `.error`, and `.t`: when each clone hit, or NaN.
        """
        count = whole_number("clones", clones, 1, MOST_CLONES)
        until = self._posterior.time(until)
        return forecasts.impact_chance(self._posterior, until, body, count, seed)

    def sky(self, date: str, station: str = "500") -> SkyPosition:
        """Where it is seen at a date in UTC from an observatory, by default the Earth's centre.

        It has `.ra` and `.dec` in degrees, astrometric and in the ICRF; `.ra_error`, `.dec_error`
        in arcseconds and their `.correlation`; and `.distance` in au.
        """
        if not isinstance(date, str):
            raise TypeError(
                f"date is {date!r}: give it as text, in UTC, such as '2029-04-13 21:00'"
            )
        return forecasts.sky_position(self._posterior, date, station)

    def __repr__(self) -> str:
        t, (values, errors) = float(self.state.t), self._elements
        names = "a e inc node peri mean_anomaly q perihelion".split()  # noqa: SIM905
        units = ["au", "", "deg", "deg", "deg", "deg", "au", "JD"]
        rows = [("", "value", "error", "")]
        for name, value, error, unit in zip(names, values, errors, units, strict=True):
            factor, shift = 180 / np.pi if unit == "deg" else 1, (ORIGIN + t) * (unit == "JD")
            value, error = factor * value + shift, factor * error
            rows.append((name, digits(value, error), f"{error:.2g}", unit))
        for name, value in self.params.items():
            error, unit = self.errors[name], "au/day^2" * (name in ("A1", "A2", "A3"))
            rows.append((name, digits(value, error), f"{error:.2g}", unit))
        widths = [max(len(row[i]) for row in rows) for i in range(3)]
        return "\n".join(
            [
                f"{self.observations}",
                f"about the Sun, in the ecliptic of J2000, at JD {ORIGIN + t} ({date_text(t)} TDB)",
                *(
                    f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip()
                    for a, b, c, d in rows
                ),
                *self._residual_lines(),
                f"chi2 = {self.chi2:.5g} for {self.dof:,} degrees of freedom",
                self.message,
            ]
        )

    def _residual_lines(self) -> list[str]:
        lines = []
        for kind, unit in _UNITS.items():
            if (rows := self.observations.kind == kind).any():
                used = self.residuals[rows & ~self.rejected]
                rms = f", rms {np.sqrt(np.nanmean(used**2)):.2g} {unit}" if len(used) else ""
                lines.append(
                    f"{kind}: {len(used):,} used, {rows.sum() - len(used):,} rejected{rms}"
                )
        return lines


@compiled
def _ecliptic_elements(gm: Any, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Jacobian and the values of the elements, the perihelion's distance, and its time."""

    def elements(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, v = (jnp.stack([u[0], *turned(u[1], u[2], -OBLIQUITY)]) for u in (start[:3], start[3:]))
        own = to_elements(gm, x, v)
        perihelion = own.a * (1 - own.e), -own.mean_anomaly * jnp.sqrt(abs(own.a) ** 3 / gm)
        return (jnp.stack([*own, *perihelion]),) * 2

    return jax.jacfwd(elements, has_aux=True)(start)
