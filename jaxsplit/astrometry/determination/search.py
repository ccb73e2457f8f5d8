"""From first orbits to one that fits every observation, by widening the arc."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsplit.astrometry.determination.arc import ObservedArc, circumstances_of
from jaxsplit.astrometry.determination.correction import OrbitEstimate, corrected, is_usable
from jaxsplit.astrometry.determination.dynamics import Dynamics, Effort
from jaxsplit.astrometry.determination.first_orbit import Seed, seeds
from jaxsplit.astrometry.observations import Observations
from jaxsplit.state import State
from jaxsplit.trees import part_of

MOST_REJECTED = 0.25  # of the observations, in a fit that is believed
MOST_SCATTER = 3.0
_LOST_SCATTER = 100.0  # at which a wider arc is not worth trying
_MOST_STEPS = 300_000  # of integration. A century of observations takes 1% of them
_ROUGHLY, _CLOSELY = 2.0, 0.05  # error bars from the minimum
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 50.0
_LINEAR_ANGLE = 0.01  # radians: a wider arc ends where the body's place is this uncertain
_SHOWS_A_FORCE = 1000.0  # days: on a shorter part of the arc, a force's parameters are held
_WORST_CHI2 = 25.0  # that one observation adds to the misfit by which orbits are compared


class Candidate(NamedTuple):
    """An estimate, with the arc that it was fitted to and the places of that arc's rows."""

    arc: ObservedArc
    rows: np.ndarray
    estimate: OrbitEstimate

    @property
    def rejected_share(self) -> float:
        """Of the arc's observations that have a weight."""
        return 1 - self.estimate.kept.sum() / is_usable(self.arc.observations).sum()

    @property
    def is_sound(self) -> bool:
        """Whether it fits its own arc."""
        fits = self.rejected_share <= MOST_REJECTED and self.estimate.scatter <= MOST_SCATTER
        return self.estimate.has_converged and fits

    @property
    def misfit(self) -> float:
        """χ², but growing only slowly for an outlier."""
        return float(_WORST_CHI2 * np.log1p(self.estimate.chi2 / _WORST_CHI2).sum())


class OrbitSearch:
    """Every way of fitting one set of observations, within a limit on the work."""

    def __init__(self, dynamics: Dynamics, observations: Observations) -> None:
        self._dynamics, self._observations = dynamics, observations
        self._around = circumstances_of(dynamics, observations)
        self._effort = Effort(_MOST_STEPS)

    def arc(self, epoch: float, rows: np.ndarray) -> ObservedArc:
        """That of some rows."""
        around = part_of(self._around, rows)
        return ObservedArc(self._dynamics, epoch, self._observations[rows], around, self._effort)

    def candidates(self, guess: State | None) -> list[Candidate]:
        """The best first. The search ends with the first seed that leads to a sound one."""
        found: list[Candidate] = []
        first = () if guess is None else [self._from_guess(guess)]
        for attempt in itertools.chain(first, map(self._from_seed, self._seeds())):
            found += attempt
            if any(map(self._is_final, found)) or self._effort.left <= 0:
                break
        return sorted(found, key=lambda c: (not self._is_final(c), -len(c.rows), c.misfit))

    def _seeds(self) -> Iterator[Seed]:
        return seeds(self._observations, self._around)

    def _is_final(self, candidate: Candidate) -> bool:
        return len(candidate.rows) == len(self._observations) and candidate.is_sound

    def _from_guess(self, guess: State) -> Iterator[Candidate]:
        t = np.sort(self._observations.t)
        epoch, orbit = float(t[len(t) // 2]), self._dynamics.orbit(guess.x, guess.v)
        if self._dynamics.is_workable(orbit, float(guess.t), abs(epoch - float(guess.t))):
            orbit = self._dynamics.carried(orbit, float(guess.t), np.array([epoch]))[0, :, 0]
            rows = np.arange(len(t))
            if candidate := self._fitted(epoch, orbit, rows, rows):
                yield candidate

    def _from_seed(self, seed: Seed) -> Iterator[Candidate]:
        """Once one start has succeeded, only its rivals on a short arc are still tried."""
        is_short = np.ptp(self._observations.t[seed.rows]) > np.ptp(self._observations.t) / 2
        rows, has_succeeded = np.sort(seed.rows), False
        for start, is_rival in zip(seed.starts, seed.is_rival, strict=True):
            if has_succeeded and not (is_short and is_rival):
                return
            orbit = self._dynamics.orbit(start[:3], start[3:])
            if not (first := self._fitted(seed.epoch, orbit, rows, rows)):
                continue
            yield (widest := self._widened(first, _MOST_GROWTH))
            if first.is_sound and not is_short and not self._is_final(widest):
                yield (widest := self._widened(first, _LEAST_GROWTH))
            has_succeeded |= self._is_final(widest)

    def _fitted(
        self, epoch: float, orbit: np.ndarray, rows: np.ndarray, trusted: np.ndarray
    ) -> Candidate | None:
        arc, is_whole = self.arc(epoch, rows), len(rows) == len(self._observations)
        count = len(orbit) if is_whole or np.ptp(arc.observations.t) > _SHOWS_A_FORCE else 6
        nearness = _CLOSELY if is_whole else _ROUGHLY
        estimate = corrected(arc, orbit, np.isin(rows, trusted), count, nearness, self._effort)
        return estimate and Candidate(arc, rows, estimate)

    def _widened(self, candidate: Candidate, most_growth: float) -> Candidate:
        """The widest arc that it leads to."""
        epoch = candidate.arc.epoch
        apart = abs(self._observations.t - epoch)
        while len(candidate.rows) < len(apart) and candidate.estimate.scatter < _LOST_SCATTER:
            if self._effort.left <= 0:
                break
            reach, (_, rows, estimate) = apart[candidate.rows].max(), candidate
            reach = np.clip(_foreseeable(estimate), _LEAST_GROWTH * reach, most_growth * reach)
            reach = max(reach, np.delete(apart, rows).min())
            # A last arc that is only a little wider would cost as much again.
            (wider,) = np.nonzero(
                apart <= (np.inf if _LEAST_GROWTH * reach > apart.max() else reach)
            )
            following = self._fitted(epoch, estimate.orbit, wider, rows[estimate.kept])
            if following is None:
                break
            candidate = following
        return candidate


def _foreseeable(estimate: OrbitEstimate) -> float:
    """The days after which the error of the energy has put the body `_LINEAR_ANGLE` astray."""
    x, v = estimate.orbit[:3], estimate.orbit[3:6]
    r, speed = np.linalg.norm(x), np.linalg.norm(v)
    # On a circular orbit, the Sun's pull is speed² / r.
    energy_error = np.linalg.norm(np.r_[x * (speed / r) ** 2, v] @ estimate.root[:6])
    return float(_LINEAR_ANGLE * r * speed / (3 * energy_error * max(estimate.scatter, 1)))
