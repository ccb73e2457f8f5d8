"""What some observations would have measured of an orbit, and the derivatives of that.

Thousands of observations come in a few hundred spells. So the orbit is integrated only to some of
their times, the nodes, and Hermite's polynomial through x, v and a gives the rest. The force at the
middle of each interval tells how good that is, and where there must be more nodes.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import polynomial

from jaxsplit.astrometry.determination.dynamics import Dynamics, Effort, in_pieces, pericentre
from jaxsplit.astrometry.measuring import SPIN, Circumstances, echo, position, sun_and_earth
from jaxsplit.astrometry.observations import Observations
from jaxsplit.systems.system import raise_known
from jaxsplit.tracing.compiling import compiled_for
from jaxsplit.trees import part_of

_ROWS_AT_ONCE = {position: 256, echo: 32}
_FIRST_INTERVAL = 0.12  # radians of a circular orbit at the perihelion distance
_ALLOWED = 3e-3  # of an observation's error, for the interpolation
_DEFECT = 24  # the acceleration's error at the middle is so many times that of x, over length²
_HERMITE = np.linalg.inv(
    [polynomial.polyval(s, polynomial.polyder(np.eye(6), n)) for s in (0, 1) for n in range(3)]
)


class Computed(NamedTuple):
    """For each observation, in the units of its `measured`."""

    value: np.ndarray
    jacobian: np.ndarray  # by the orbit
    rate: np.ndarray  # of a position on the sky, in a day
    distance: np.ndarray  # a jet


def circumstances_of(dynamics: Dynamics, observations: Observations) -> Circumstances:
    """Theirs, in NumPy."""
    planets, t = dynamics.planets, observations.t
    raise_known([planets.span_fault(t.min(), t.max())])
    around = in_pieces(functools.partial(sun_and_earth, planets), _ROWS_AT_ONCE[position], t)
    return Circumstances.of(observations, *around)


class ObservedArc:
    """Observations, and orbits that are given at the time `epoch`."""

    def __init__(
        self,
        dynamics: Dynamics,
        epoch: float,
        observations: Observations,
        circumstances: Circumstances,
        effort: Effort | None = None,
    ) -> None:
        self.dynamics, self.epoch, self.observations = dynamics, epoch, observations
        self._circumstances, self._effort = circumstances, effort
        self._times, self._time_of_row = np.unique(observations.t, return_inverse=True)
        # For each time, the longest interval that may hold it. An echo gets a node of its own.
        self._longest = np.full(len(self._times), np.inf)
        self._longest[self._time_of_row[~observations.is_optical]] = 0
        self._known: dict[bytes, Computed] = {}

    def computed(self, orbit: np.ndarray) -> Computed:
        """NaN for an orbit that cannot be followed. The last few results are kept."""
        if (key := orbit.tobytes()) not in self._known:
            self._known = dict(list(self._known.items())[-3:])
            with np.errstate(all="ignore"):
                self._known[key] = self._measured(self._motions(orbit))
        return self._known[key]

    def _measured(self, motions: np.ndarray) -> Computed:
        around, is_optical = self._circumstances, self.observations.is_optical
        value, by_motion = np.empty((len(motions), 2)), np.empty((len(motions), 2, 3, 3))
        for measure, rows in ((position, is_optical), (echo, ~is_optical)):
            if rows.any():
                given = part_of((motions[..., 0], around), rows)
                function = functools.partial(_with_slopes, measure)
                by_motion[rows], value[rows] = in_pieces(function, _ROWS_AT_ONCE[measure], *given)
        jacobian = by_motion.reshape(-1, 2, 9) @ motions.reshape(len(motions), 9, -1)[..., 1:]
        passing = motions[:, 1, :, 0] - around.earth[:, 1]
        passing -= SPIN * np.cross(around.pole, around.observer)
        rate = np.einsum("nij,nj->ni", by_motion[:, :, 0], passing) * is_optical[:, None]
        sight = motions[:, 0].copy()
        sight[..., 0] -= around.earth[:, 0] + around.observer
        distance = np.einsum("ni,nij->nj", sight[..., 0], sight)
        return Computed(value, jacobian, rate, distance / np.sqrt(distance[:, :1]))

    def _motions(self, orbit: np.ndarray) -> np.ndarray:
        """The jets of x, v and a at each observation."""
        span = abs(self._times[[0, -1]] - self.epoch).sum()
        if not self.dynamics.is_workable(orbit, self.epoch, span):
            return np.full((len(self.observations), 3, 3, 1 + len(orbit)), np.nan)
        if self._longest.max() == np.inf:
            gm = self._circumstances.gm[0]
            radian = np.sqrt(pericentre(gm, orbit[:3], orbit[3:6]) ** 3 / gm)
            self._longest = np.minimum(self._longest, _FIRST_INTERVAL * radian)
        while True:  # each turn shortens an interval, and one that holds no time is never too long
            nodes = self._nodes()
            at_nodes = self.dynamics.motions(orbit, self.epoch, self._times[nodes], self._effort)
            motions = _interpolated(self._times[nodes], at_nodes, self.observations.t)
            if not self._refine(orbit, nodes, at_nodes[..., :1], motions[:, 0, :, 0]):
                return motions

    def _nodes(self) -> np.ndarray:
        """As few of the times as will do, by their places."""
        times, nodes = self._times, [0]
        reach = np.searchsorted(times, times + self._longest, "right") - 1
        while (last := nodes[-1]) < len(times) - 1:
            end = max(reach[last + 1], last + 1)
            within = times[last + 1 : end + 1] - times[last]
            fits = within[1:] <= np.minimum.accumulate(self._longest[last + 1 : end])
            nodes.append(last + 1 + int(fits.sum()))
        return np.array(nodes)

    def _refine(
        self, orbit: np.ndarray, nodes: np.ndarray, at_nodes: np.ndarray, x: np.ndarray
    ) -> bool:
        """Shorten the intervals that are too long, and say whether there were any."""
        (used,), ts = np.nonzero(np.diff(nodes) > 1), self._times[nodes]
        if not len(used):
            return False
        lengths = ts[used + 1] - ts[used]
        middles = ts[used] + lengths / 2
        motions = _interpolated(ts, at_nodes, middles)[..., 0]
        jets = np.zeros((len(used), len(orbit), 1 + len(orbit)))
        jets[:, :6, 0], jets[:, 6:, 0] = motions[:, :2].reshape(-1, 6), orbit[6:]
        defects = self.dynamics.accelerations(middles, jets)[..., 0] - motions[:, 2]
        errors = np.linalg.norm(defects, axis=1) * lengths**2 / _DEFECT

        around, allowed = self._circumstances, np.full(len(self._times), np.inf)
        distance = np.linalg.norm(x - around.earth[:, 0] - around.observer, axis=1)
        angle = np.radians(np.fmin(self.observations.sigma.min(1), 1) / 3600)
        np.minimum.at(allowed, self._time_of_row, _ALLOWED * angle * distance)
        excess = errors / np.minimum.reduceat(allowed, nodes)[used]
        for i in np.flatnonzero(excess > 1):
            inner = slice(nodes[used[i]] + 1, nodes[used[i] + 1])
            self._longest[inner] = lengths[i] * 0.7 * excess[i] ** (-1 / 6)
        return bool((excess > 1).any())


def _interpolated(nodes: np.ndarray, at_nodes: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """The jets of x, v and a at these times. On a node they are that node's own."""
    left = np.searchsorted(nodes, ts, "right") - 1
    motions, is_between = at_nodes[left], ts > nodes[left]
    left = left[is_between]
    length = (nodes[left + 1] - nodes[left])[:, None]
    powers = polynomial.polyvander((ts[is_between] - nodes[left]) / length[:, 0], 5)
    # The axes are the time, the derivative that is wanted, and the one that is given.
    weights = np.stack([powers[:, : 6 - n] @ polynomial.polyder(_HERMITE, n) for n in range(3)], 1)
    weights *= (length ** np.arange(0, -3, -1))[:, :, None] * (length ** (np.arange(6) % 3))[
        :, None
    ]
    ends = np.concatenate([at_nodes[left], at_nodes[left + 1]], 1)
    ends[:, [0, 3]] -= at_nodes[left, :1]  # so that rounding is that of the changes
    between = (weights @ ends.reshape(len(left), 6, 3 * ends.shape[-1])).reshape(ends[:, :3].shape)
    between[:, 0] += at_nodes[left, 0]
    motions[is_between] = between
    return motions


@compiled_for(0)
def _with_slopes(measure: Any, motions: jax.Array, rows: Circumstances) -> tuple[Any, Any]:
    """The derivatives of the measurements by the motions, and the measurements."""
    return jax.vmap(jax.jacfwd(lambda *given: (measure(*given),) * 2, has_aux=True))(motions, rows)
