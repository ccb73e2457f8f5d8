"""`fit_orbit`: check what is asked, search, and judge what was found."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxsplit.arrays import as_float_array
from jaxsplit.astrometry.calendar import date_text
from jaxsplit.astrometry.constants import name_of_asteroid
from jaxsplit.astrometry.determination.correction import count_of_data, is_usable
from jaxsplit.astrometry.determination.dynamics import Dynamics
from jaxsplit.astrometry.determination.orbit import FittedOrbit, Posterior
from jaxsplit.astrometry.determination.search import (
    MOST_REJECTED,
    MOST_SCATTER,
    Candidate,
    OrbitSearch,
)
from jaxsplit.astrometry.observations import Observations
from jaxsplit.astrometry.observing import require_observations
from jaxsplit.astrometry.planets import Planets
from jaxsplit.astrometry.readers.designations import is_comet
from jaxsplit.astrometry.readers.kernels import read_spk
from jaxsplit.astrometry.small_body import small_body
from jaxsplit.forces.formulas import Force
from jaxsplit.forces.planets import outgassing
from jaxsplit.running.arguments import check_state
from jaxsplit.state import State
from jaxsplit.systems.system import raise_known
from jaxsplit.warn import warn

_VAGUEST = 0.2  # the relative error of the distance, or of the velocity, in an orbit that is fixed
_RIVAL_CHI2, _DISTINCT = 9.0, 5.0  # a second orbit: χ² so near the best, and so many errors off
_UNBIASED_STATIONS = ("244", "258", "275")
_STRENGTHS = ("A1", "A2", "A3")


def fit_orbit(
    observations: Observations,
    planets: Planets | None = None,
    *,
    t: Any = None,
    guess: State | None = None,
    free: Iterable[str] = (),
    extra: Callable[..., Any] | None = None,
    least_sigma: float = 0.05,
) -> FittedOrbit:
    """The orbit of an asteroid or a comet, by least squares with exact derivatives.

    It finds a first orbit, widens the arc, and rejects outliers. A fit that does not converge or
    that fits badly warns, and says why in `.message`. It needs float64, and is not for `jit`.

    Args:
        observations: From `io.read_astrometry`.
        planets: From `io.read_spk`; by default the installed kernels. If the body is one of their
            asteroids, that one is left out.
        t: The time of the result, in days from JD 2451544.5 (TDB). By default, the midnight before
            the middle observation.
        guess: A barycentric `State` at any time, to try first. Data too sparse for a first orbit
            need one.
        free: Parameters of the force `extra` to fit too, such as `"A2"`.
        extra: As in `small_body`. With `free` the default is `forces.outgassing`: by the law of
            water ice for a comet's designation, and by 1 / r² for any other.
        least_sigma: In arcseconds. A smaller error of a position counts as this, since stated ones
            leave out the bias of the stars and the air. Gaia's and occultations' are spared.

    Returns:
        A `FittedOrbit`, with `.state`, `.params`, `.covariance`, `.residuals`, `.rejected` and
        `.system`. It prints as a table of elements and errors.

    Raises:
        ValueError: If the arc is too short to fix an orbit, or no first orbit is found.

    Examples:
        >>> orbit = js.fit_orbit(js.io.read_astrometry("apophis.txt"), free="A2")  # doctest: +SKIP
        >>> orbit.approaches("2030-01-01")[0].distance  # doctest: +SKIP
    """
    require_observations(observations)
    dynamics = _dynamics(observations, read_spk() if planets is None else planets, free, extra)
    _check_data(observations, 6 + len(dynamics.free))
    if guess is not None:
        check_state(guess)
        system = dynamics.system(dynamics.orbit(np.zeros(3), np.zeros(3)))
        system.check(guess)
        raise_known(system.faults(guess))
    t = np.floor(np.median(observations.t)) if t is None else as_float_array(t, "t")
    if np.shape(t) or not np.isfinite(t):
        raise ValueError(f"t is {t}: give one time, in days from JD 2451544.5")
    raise_known([dynamics.planets.span_fault(t, t)])

    is_floored = observations.is_optical & ~np.isin(observations.station, _UNBIASED_STATIONS)
    sigma = np.maximum(observations.sigma, float(least_sigma) * is_floored[:, None])
    search = OrbitSearch(dynamics, observations.replace(sigma=sigma))
    candidates = search.candidates(guess)
    if not candidates:
        raise ValueError(
            f"no first orbit was found for the {observations}: that takes three positions within "
            "a few months, all of one body. Give more of them, or guess=State(x, v, t)"
        )
    best = candidates[0]
    _require_fixed(best, observations)
    converged, message = _verdict(candidates, observations)
    if message != "converged":
        warn(f"the fit of {observations.name} {message}")

    estimate, kept = best.estimate, np.zeros(len(observations), bool)
    kept[best.rows] = estimate.kept
    chi2 = float(estimate.chi2[estimate.kept].sum())
    dof = count_of_data(observations, kept) - estimate.root.shape[1]
    root = estimate.root * np.sqrt(max(chi2 / dof, 1) if dof > 0 else 1)
    arc = (
        best.arc
        if len(best.rows) == len(kept)
        else search.arc(best.arc.epoch, np.arange(len(kept)))
    )
    return FittedOrbit._of(
        Posterior(dynamics, arc.epoch, estimate.orbit, root),
        float(t),
        observations=observations,
        residuals=observations.residuals(arc.computed(estimate.orbit).value),
        rejected=~kept,
        chi2=chi2,
        dof=dof,
        converged=converged,
        message=message,
    )


def _dynamics(observations: Observations, planets: Planets, free: Any, extra: Any) -> Dynamics:
    free = tuple(dict.fromkeys([free] if isinstance(free, str) else free))
    small_body(planets, extra)
    number = observations.name
    if number.isdecimal() and (own := name_of_asteroid(int(number))) in planets.names:
        planets = planets.without(own)
    if number == "134340" and "Pluto" in planets.names:
        planets = planets.without("Pluto")
    if free and extra is None:
        if unknown := [name for name in free if name not in _STRENGTHS]:
            raise ValueError(f"free names {unknown[0]!r}: give A1, A2 or A3, or a force as extra=")
        extra = outgassing(*(0.0 if name in free else None for name in _STRENGTHS))
        extra = extra if is_comet(observations.name) else extra.replace(m=2, k=0)
    for name in free:
        value = getattr(extra, name, None) if isinstance(extra, Force) else None
        if value is None or callable(value) or np.shape(value):
            raise ValueError(
                f"free names {name!r}, but extra has no such number: give one force, with a first "
                f"value for it, as in forces.outgassing(A2=0.0)"
            )
    if extra is not None and jax.tree_util.all_leaves([extra]):
        extra = jax.tree_util.Partial(extra)
    return Dynamics(planets, extra, free)


def _check_data(observations: Observations, count: int) -> None:
    is_needed = np.c_[np.ones(len(observations), bool), observations.is_optical]
    is_bad = is_needed & ~(np.isfinite(observations.measured) & (observations.sigma > 0))
    if is_bad.any():
        raise ValueError(
            f"{observations.source[is_bad.any(1).argmax()]}: its value is not finite, or its error "
            "is not above 0. To leave a row out, give it an infinite sigma"
        )
    usable = is_usable(observations)
    if count_of_data(observations, usable) < count or len(np.unique(observations.t[usable])) < 3:
        raise ValueError(
            f"the arc is too short to fix an orbit: {count} numbers cannot come from "
            f"{observations}. That takes positions at {-(-count // 2)} or more times"
        )


def _require_fixed(best: Candidate, observations: Observations) -> None:
    """Refuse an orbit that is one of a whole family that fit as well."""
    estimate, arc = best.estimate, best.arc
    if len(best.rows) < len(observations) or estimate.scatter > MOST_SCATTER:
        return
    distance = arc.computed(estimate.orbit).distance
    vagueness = max(
        (np.linalg.norm(distance[:, 1:] @ estimate.root, axis=1) / distance[:, 0]).min(),
        np.linalg.norm(estimate.root[3:6]) / np.linalg.norm(estimate.orbit[3:6]),
    )
    if not vagueness < _VAGUEST:
        error = f"{vagueness:.0%}" if vagueness < 1 else "over 100%"
        forces = ", or fit fewer parameters" * bool(arc.dynamics.free)
        raise ValueError(
            f"the arc is too short to fix an orbit: the {observations} span "
            f"{np.ptp(observations.t):.3g} days, and leave the distance or the velocity uncertain "
            f"by {error}. Add observations from other nights{forces}"
        )


def _verdict(candidates: list[Candidate], observations: Observations) -> tuple[bool, str]:
    """Whether the best has converged, and what there is to say of it."""
    best, estimate = candidates[0], candidates[0].estimate
    remedy = "check that all are of one body; a comet may need free=('A1', 'A2'), or a shorter arc"
    if len(best.rows) < len(observations) or best.rejected_share > MOST_REJECTED:
        t = best.arc.observations.t[estimate.kept]
        return False, (
            f"did not converge: the best orbit takes only {len(t):,} of the {len(observations):,} "
            f"observations, from {date_text(t.min(), 'D')} to {date_text(t.max(), 'D')}: {remedy}"
        )
    if not estimate.has_converged:
        return False, f"did not converge: chi2 could fall further, but was not brought to: {remedy}"
    if estimate.scatter > MOST_SCATTER:
        return True, (
            f"converged, but its residuals are {estimate.scatter:.2g} times their errors, and its "
            f"covariance is widened to match: {remedy}"
        )
    for other in candidates[1:]:
        if (
            other.is_sound
            and other.arc.epoch == best.arc.epoch
            and len(other.rows) == len(best.rows)
        ):
            apart = np.linalg.solve(estimate.root, other.estimate.orbit - estimate.orbit)
            if other.misfit < best.misfit + _RIVAL_CHI2 and np.linalg.norm(apart) > _DISTINCT:
                return False, (
                    "did not converge on one orbit: a quite different one fits as well, which the "
                    "covariance does not show. Add observations from other nights"
                )
    return True, "converged"
