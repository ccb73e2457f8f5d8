"""What the linear form at a point says: how far the minimum is, and how well it is known."""

import numpy as np

from jaxsplit.fitting.model import CostlyModel
from jaxsplit.fitting.problem import Point, Problem

# A fit has converged when the minimum is nearer than this many error bars.
_NEAR = 0.01


@np.errstate(over="ignore")
def pinned(problem: Problem, point: Point) -> np.ndarray:
    """Which parameters the data press against a bound."""
    return _room(problem, point) * point.sensitivity**2 < _NEAR * abs(point.gradient)


def _room(problem: Problem, point: Point) -> np.ndarray:
    """How far each parameter may go downhill; 1 for those with no slope, to avoid 0 × ∞."""
    room = np.where(point.gradient > 0, point.x - problem.lower, problem.upper - point.x)
    return np.where(point.sensitivity > 0, room, 1.0)


def _rank_cutoff(problem: Problem) -> float:
    return problem.eps ** (2 / 3)


def possible_gain(problem: Problem, point: Point) -> float:
    """How far χ² would fall in one Gauss–Newton step; without a Jacobian, from its diagonal."""
    held = pinned(problem, point)
    moving = (point.sensitivity > 0) & ~held
    gain = 2 * abs(point.gradient[held]) @ _room(problem, point)[held]
    if point.jacobian is None:
        return float(gain + np.sum((point.gradient[moving] / point.sensitivity[moving]) ** 2))
    columns = point.jacobian[:, moving] / point.sensitivity[moving]
    step = np.linalg.lstsq(columns, point.residuals, rcond=_rank_cutoff(problem))[0]
    return float(gain + np.sum((columns @ step) ** 2))


def at_minimum(problem: Problem, point: Point) -> bool:
    """The same test for every solver, and one that no choice of units or origin can fool."""
    scatter = np.sqrt(point.chi2 / max(problem.dof, 1))
    if isinstance(problem.model, CostlyModel):
        return bool(
            np.sqrt(possible_gain(problem, point)) <= problem.model.nearness * max(scatter, 1)
        )
    # Data without noise leave no scatter to compare with.
    exact = min(_NEAR, 1e-6 * problem.data_length)
    rounding = problem.eps * (
        16 * problem.data_length + np.linalg.norm(point.sensitivity * point.x)
    )
    # A change in χ² that is smaller than its own rounding cannot be seen.
    unseen = np.sqrt(problem.eps * problem.data_length * np.sqrt(point.chi2))
    return bool(
        np.sqrt(possible_gain(problem, point)) <= max(_NEAR * scatter, exact, rounding, unseen)
    )


def covariance(problem: Problem, point: Point) -> np.ndarray:
    """(JᵀJ)⁻¹. An undetermined parameter has infinite variance and NaN covariances."""
    assert point.jacobian is not None
    live = point.sensitivity > 0
    lengths = point.sensitivity[live]
    undetermined = problem.free & ~live
    matrix = np.zeros((live.size, live.size))
    if live.any():
        triangle = np.linalg.qr(point.jacobian[:, live] / lengths, mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        cutoff = _rank_cutoff(problem) * singular[0]
        rank = np.count_nonzero(singular > cutoff)
        root = directions[:rank] / singular[:rank, None]
        # Rounding leaks a little of every parameter into the directions that the data miss.
        blind = np.linalg.norm(directions[rank:], axis=0)
        undetermined[live] = blind > cutoff * np.linalg.norm(root, axis=0)
        matrix[np.ix_(live, live)] = (root / lengths).T @ (root / lengths)
    matrix[undetermined, :] = matrix[:, undetermined] = np.nan
    matrix[undetermined, undetermined] = np.inf
    return matrix
