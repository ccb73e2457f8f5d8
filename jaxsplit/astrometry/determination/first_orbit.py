"""First orbits from a short spell of positions, with no guess.

One position and a distance fix x. On a Kepler orbit every other place is f x + g v, so that the
other positions are linear in v, but for the slight change of f and g. A scan of the distance then
shows every orbit that Gauss's method could find, and it does not fail where that has no root.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsplit.astrometry.constants import ARCSECOND, LIGHT_SPEED
from jaxsplit.astrometry.determination.correction import is_usable
from jaxsplit.astrometry.measuring import Circumstances
from jaxsplit.astrometry.observations import Observations
from jaxsplit.orbits.two_body import kepler

_DISTANCES = np.geomspace(1e-4, 300, 96)  # au
_SPELLS = (40.0, 10.0, 2.0, 0.3, 150.0, 600.0)  # days, in the order in which they are tried
_PARTS, _ENOUGH_PARTS = 16, 3  # of a spell, by which its coverage is judged
_SAMPLE, _ITERATIONS, _MOST_ORBITS = 16, 6, 3
_RIVAL = np.log(100)  # in the misfit, which is a mean logarithm of χ²
_ANCHORS = (0.5, 0.25, 0.75)  # the places in a spell of the position that fixes x


class Seed(NamedTuple):
    """Some rows, and barycentric starts at `epoch` that fit them roughly, the best first."""

    rows: np.ndarray
    epoch: float
    starts: np.ndarray
    is_rival: np.ndarray  # for each, whether it may yet turn out to fit as well as the first


def seeds(observations: Observations, around: Circumstances) -> Iterator[Seed]:
    """The most promising first."""
    (rows,) = np.nonzero(observations.is_optical & is_usable(observations))
    rows = rows[np.argsort(observations.t[rows], kind="stable")]
    for anchor, spell in itertools.product(_ANCHORS, _spells(observations.t[rows])):
        chosen = rows[slice(*spell)]
        t = observations.t[chosen]
        sample = chosen[_spread_out(t)]
        own = sample[round(anchor * (len(np.unique(sample)) - 1))]
        with np.errstate(all="ignore"):
            starts, misfits = _scan(observations, around, sample, own)
        yield Seed(chosen, float(observations.t[own]), starts, misfits < misfits[:1] + _RIVAL)


def _spells(t: np.ndarray) -> list[tuple[int, int]]:
    """For each length, the rows of the best covered spell, and of the latest among equals."""
    found: dict[tuple[int, int], int] = {}
    for length in _SPELLS if len(t) else ():
        parts, firsts = np.unique(t // (length / _PARTS), return_index=True)
        ends = np.searchsorted(parts, parts + _PARTS)
        coverage = ends - np.arange(len(parts))
        best = len(parts) - 1 - coverage[::-1].argmax()
        spell = int(firsts[best]), int(np.r_[firsts, len(t)][ends[best]])
        if len(np.unique(t[slice(*spell)])) >= 3:
            # A spell that holds all there is cannot be bettered.
            score = _ENOUGH_PARTS if spell == (0, len(t)) else min(coverage[best], _ENOUGH_PARTS)
            found.setdefault(spell, score)
    return sorted(found, key=lambda spell: -found[spell])


def _spread_out(t: np.ndarray) -> np.ndarray:
    """The places of `_SAMPLE` times that are far apart, in order. The last fills up the list."""
    chosen, gaps = [0], abs(t - t[0])
    while len(chosen) < _SAMPLE and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, abs(t - t[chosen[-1]]))
    return np.pad(sorted(chosen), (0, _SAMPLE - len(chosen)), "edge")


def _scan(
    observations: Observations, around: Circumstances, rows: np.ndarray, own: int
) -> tuple[np.ndarray, np.ndarray]:
    """The starts where the misfit is least, and those misfits. Axis 0 is that of the distances."""
    ra, dec = np.radians(observations.measured[rows]).T
    sights = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    across = np.eye(3) - sights[:, :, None] * sights[:, None]
    observers = (around.earth[:, 0] + around.observer - around.sun[:, 0])[rows]
    sigma = ARCSECOND * observations.sigma[rows].max(1)
    anchor, gm = np.flatnonzero(rows == own)[0], around.gm[own]

    x = (observers[anchor] + _DISTANCES[:, None] * sights[anchor])[:, None]
    distances = np.tile(_DISTANCES[:, None], len(rows))
    elapsed = observations.t[rows] - observations.t[own]
    f, g, trust = np.ones_like(distances), np.broadcast_to(elapsed, distances.shape), 1.0
    for _ in range(_ITERATIONS):
        weights = trust / (sigma * distances) ** 2
        normal = np.tensordot(weights * g * g, across, 1)
        wanted = np.einsum("dn,nij,dnj->di", weights * g, across, observers - f[..., None] * x)
        v = (np.linalg.pinv(np.nan_to_num(normal), 1e-14) @ wanted[..., None]).swapaxes(1, 2)
        dt = elapsed - (distances - _DISTANCES[:, None]) / LIGHT_SPEED
        places = np.asarray(kepler(gm, x, v, dt)[0])
        pole = np.cross(x, v)
        pole /= (pole * pole).sum(-1, keepdims=True)
        f, g = (np.cross(places, v) * pole).sum(-1), (np.cross(x, places) * pole).sum(-1)
        distances = np.linalg.norm(places - observers, axis=-1)
        seen = (places - observers) / distances[..., None]
        misses = np.linalg.norm(seen - sights, axis=-1) / sigma
        # So that an outlier counts for little.
        trust = 1 / (1 + (misses / (3 * np.median(misses, 1, keepdims=True) + 3)) ** 2)

    misfit = np.nan_to_num(np.log1p(misses**2).mean(1), nan=np.inf)
    beside = np.pad(misfit, 1, constant_values=np.inf)
    (least,) = np.nonzero((misfit < beside[:-2]) & (misfit <= beside[2:]))
    least = least[np.argsort(misfit[least])][:_MOST_ORBITS]
    # The light left the body a while before it was seen.
    x = x + v * (_DISTANCES / LIGHT_SPEED)[:, None, None]
    return np.c_[x[least, 0], v[least, 0]] + around.sun[own, :2].ravel(), misfit[least]
