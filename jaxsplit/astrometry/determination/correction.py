"""Improve an orbit by least squares, and choose the observations that are to count."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxsplit.astrometry.constants import SECOND
from jaxsplit.astrometry.determination.arc import Computed, ObservedArc
from jaxsplit.astrometry.determination.dynamics import Effort
from jaxsplit.astrometry.observations import Observations
from jaxsplit.fitting import fit
from jaxsplit.fitting.model import CostlyModel

# Of χ², for one observation (Carpino, Milani & Chesley 2003). A sound one exceeds 12 once in 400.
_REJECT, _RECOVER, _FAR_OFF = 12.0, 10.0, 30.0**2
_WORST_SHARE = 0.25  # of the largest χ², above which observations go first
_MEDIAN = 2 * np.log(2)  # of χ² with two degrees of freedom
_CURVATURE = 0.02  # the share of a predicted change that the linear model may get wrong
_BENDING = 0.1  # of a long, thin region of uncertainty, as a share of its length
_MOST_ROUNDS, _MOST_SIFTINGS, _MOST_STEPS = 6, 40, 30
_LEAST_SINGULAR = 1e-13
_SLACK = 1e-4  # in a variance, which is 0 for an observation that alone fixes a parameter
_PAIRS = (0, 0), (0, 1), (1, 1)


class LinearResiduals(NamedTuple):
    """Observed minus computed, and the derivatives of the computed, in units of the errors."""

    residuals: np.ndarray  # (rows, 2)
    jacobian: np.ndarray  # (rows, 2, parameters)

    def root(self, kept: np.ndarray) -> np.ndarray:
        """The matrix R for which R Rᵀ is the covariance. It is huge where that is unknown."""
        rows = self.jacobian[kept].reshape(-1, self.jacobian.shape[-1])
        rows = np.r_[rows, np.zeros((rows.shape[1],) * 2)]
        lengths = np.maximum(np.linalg.norm(rows, axis=0), 1e-100)
        _, singular, axes = np.linalg.svd(np.linalg.qr(rows / lengths, mode="r"))
        return axes.T / np.maximum(singular, _LEAST_SINGULAR) / lengths[:, None]

    def chi2_after_step(self, kept: np.ndarray, bending: float = 0) -> np.ndarray:
        """Of each observation, beside what the others predict for it once these are fitted.

        A prediction may miss by the share `bending` of its own error, in any direction.
        """
        spread = np.tensordot(self.jacobian, self.root(kept), 1)
        change = np.tensordot(spread, np.tensordot(self.residuals[kept], spread[kept], 2), 1)
        x, y = (self.residuals - change).T
        xx, xy, yy = (np.einsum("nk,nk->n", spread[:, i], spread[:, j]) for i, j in _PAIRS)
        own = 1 + _SLACK + _CURVATURE**2 * (change**2).sum(1) + bending**2 * (xx + yy) * ~kept
        sign = np.where(kept, -1, 1)
        xx, xy, yy = own + sign * xx, sign * xy, own + sign * yy
        return (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)


class OrbitEstimate(NamedTuple):
    """An orbit that has been fitted to an arc."""

    orbit: np.ndarray
    root: np.ndarray  # of the covariance; its rows are 0 for parameters that were held
    kept: np.ndarray
    chi2: np.ndarray  # of each observation
    scatter: float  # of the residuals in units of their errors, by their median
    has_converged: bool


def is_usable(observations: Observations) -> np.ndarray:
    """Which rows have a weight."""
    return ~np.isinf(observations.sigma).any(1)


def count_of_data(observations: Observations, rows: np.ndarray) -> int:
    """A position is two."""
    return int((1 + observations.is_optical)[rows].sum())


def _whitening(observations: Observations, computed: Computed) -> np.ndarray:
    """For each, the matrix that makes its two errors independent and of size 1.

    An error of the clock moves a position along the body's track.
    """
    is_optical, usable = observations.is_optical, is_usable(observations)
    first, second = np.nan_to_num(observations.sigma, nan=1, posinf=1).T
    slip = np.nan_to_num(computed.rate) * observations.scale
    slip *= observations.time_sigma[:, None] * SECOND
    # The inverse of the covariance's Cholesky factor.
    xx, yy = first**2 + slip[:, 0] ** 2, second**2 + slip[:, 1] ** 2
    slope = (observations.correlation * first * second + slip[:, 0] * slip[:, 1]) / xx
    across = is_optical * usable / np.sqrt(yy - slope**2 * xx)
    return np.stack([usable / np.sqrt(xx), 0 * xx, -slope * across, across], 1).reshape(-1, 2, 2)


def _linearized(
    arc: ObservedArc, orbit: np.ndarray, whitening: np.ndarray, count: int
) -> LinearResiduals:
    """By the first `count` numbers of the orbit."""
    computed, observations = arc.computed(orbit), arc.observations
    residuals = np.asarray(observations.residuals(computed.value))
    jacobian = computed.jacobian[..., :count] * observations.scale[..., None]
    residuals[~observations.is_optical, 1] = jacobian[~observations.is_optical, 1] = 0
    return LinearResiduals(np.einsum("nij,nj->ni", whitening, residuals), whitening @ jacobian)


def _scatter(observations: Observations, chi2: np.ndarray, kept: np.ndarray) -> float:
    sample = chi2[kept & observations.is_optical]
    return float(np.sqrt(np.median(sample) / _MEDIAN)) if len(sample) else 1.0


def _sifted(observations: Observations, linear: LinearResiduals, kept: np.ndarray) -> np.ndarray:
    """Which to keep. The worst go first, and one that has gone comes back if it fits again."""
    usable, count = is_usable(observations), linear.jacobian.shape[-1]
    for _ in range(_MOST_SIFTINGS):
        chi2 = linear.chi2_after_step(kept)
        chi2 /= max(_scatter(observations, chi2, kept), 1) ** 2
        limit = max(_REJECT, _WORST_SHARE * chi2[kept].max())
        chosen = usable & np.where(kept, chi2 <= limit, chi2 < _RECOVER)
        if (chosen == kept).all() or count_of_data(observations, chosen) <= count:
            break
        kept = chosen
    return kept


def corrected(
    arc: ObservedArc,
    orbit: np.ndarray,
    trusted: np.ndarray,
    count: int,
    nearness: float,
    effort: Effort,
) -> OrbitEstimate | None:
    """Fit the first `count` numbers of the orbit, to within `nearness` error bars.

    The rows that are not yet `trusted` join unless they are far from where those put them. It gives
    `None` if the orbit cannot be followed.
    """
    observations, kept, has_converged = arc.observations, trusted, False
    for number in range(_MOST_ROUNDS + 1):
        whitening = _whitening(observations, arc.computed(orbit))
        linear = _linearized(arc, orbit, whitening, count)
        if not all(np.isfinite(part).all() for part in linear):
            return None
        if number == 0:
            is_near = linear.chi2_after_step(trusted, _BENDING) < _FAR_OFF
            kept = (trusted | is_near) & is_usable(observations)
        if number == _MOST_ROUNDS or effort.left <= 0:
            break
        before, kept = kept, _sifted(observations, linear, kept)
        if has_converged and (kept == before).all():
            break
        start = orbit
        orbit, has_converged = _least_squares(
            arc, start, whitening, kept, linear.root(kept), nearness
        )
        if not has_converged and (orbit == start).all():
            break
    root = np.pad(linear.root(kept), ((0, len(orbit) - count), (0, 0)))
    chi2 = (linear.residuals**2).sum(1)
    return OrbitEstimate(orbit, root, kept, chi2, _scatter(observations, chi2, kept), has_converged)


def _least_squares(
    arc: ObservedArc,
    start: np.ndarray,
    whitening: np.ndarray,
    kept: np.ndarray,
    root: np.ndarray,
    nearness: float,
) -> tuple[np.ndarray, bool]:
    """`fit`, along the axes of the covariance, so that its first step is Gauss and Newton's."""
    count = len(root)
    is_datum = kept[:, None] & np.c_[np.ones(len(kept), bool), arc.observations.is_optical]

    def moved(offsets: np.ndarray) -> np.ndarray:
        return np.r_[start[:count] + root @ offsets, start[count:]]

    def evaluate(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = _linearized(arc, moved(offsets), whitening, count)
        return -linear.residuals[is_datum], linear.jacobian[is_datum] @ root

    model = CostlyModel(evaluate, int(is_datum.sum()), nearness)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # another start may yet succeed
        result = fit(model, np.zeros(count), np.zeros(model.size), max_steps=_MOST_STEPS)
    return moved(np.asarray(result.params)), result.converged
