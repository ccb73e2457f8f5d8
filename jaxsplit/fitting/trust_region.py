"""Least squares by SciPy's trust-region solver, in units that make every parameter alike."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

from jaxsplit.fitting.diagnosis import at_minimum
from jaxsplit.fitting.model import CostlyModel
from jaxsplit.fitting.problem import Point, Problem


class _AtEdge(Exception):
    """The model is NaN a least step from the best point. SciPy would shrink its steps for ever."""


class _NearEnough(Exception):
    """SciPy would go on to the last digit, which a costly model is spared."""


def descend(
    problem: Problem, start: Point, budget: int, report: Callable[[int, float], None]
) -> tuple[np.ndarray, int]:
    """Go downhill from `start`. Returns the best parameters and the number of steps tried."""
    # SciPy's first radius and its tests of the step depend on the origin and on the units. So it
    # sees offsets from the start, in which a unit step changes the model by `reach`: the whole
    # misfit, unless that would throw some parameter far beyond its own size.
    live = start.sensitivity > 0
    misfit = np.sqrt(start.chi2)
    on_bound = (start.x == problem.lower) | (start.x == problem.upper)
    own_sizes = (start.sensitivity * abs(start.x))[live & (start.x != 0) & ~on_bound]
    reach = max(own_sizes.min(initial=misfit), problem.eps**0.5 * misfit)
    scale = reach / start.sensitivity[live]
    # SciPy moves a start off a bound by a fixed amount, which must be small beside the interval.
    scale = np.minimum(scale, 1e3 * (problem.upper - problem.lower)[live])
    latest = best = start
    steps = 0

    def visit(offset: np.ndarray) -> Point:
        nonlocal latest, best, steps
        x = start.x.copy()
        x[live] += scale * offset
        x = np.clip(x, problem.lower, problem.upper)
        if not np.array_equal(x, latest.x):
            latest = problem.linearize(x)
            best = latest if latest.finite and latest.chi2 < best.chi2 else best
            steps += 1
            report(1, best.chi2)
        return latest

    def residuals(offset: np.ndarray) -> np.ndarray:
        point = visit(offset)
        moved = np.linalg.norm(best.sensitivity * (point.x - best.x))
        if not point.finite and moved < np.sqrt(problem.eps * best.chi2):
            raise _AtEdge
        if isinstance(problem.model, CostlyModel) and point is best and at_minimum(problem, best):
            raise _NearEnough
        # SciPy shrinks its region on NaN, so NaN stands for a bad Jacobian too.
        return point.residuals / reach if point.finite else np.full_like(point.residuals, np.nan)

    def jacobian(offset: np.ndarray) -> np.ndarray:
        rows = visit(offset).jacobian
        assert rows is not None
        return rows[:, live] * (scale / reach)

    tolerance = max(1e-12, problem.eps)
    with np.errstate(all="ignore"), contextlib.suppress(_AtEdge, _NearEnough):
        # SciPy scales steps by the distance to a bound, so one like 1e300 would stall it.
        edges = (np.array([problem.lower, problem.upper]) - start.x)[:, live] / scale
        edges = np.where(abs(edges) > 1e10, edges * np.inf, edges)
        # Its first radius is the size of its start, or 1 for zeros. From a bound it would move by
        # 1e-10 and then stop, so that start is moved farther in here.
        inside = 1e-4 * ((edges[0] > -1e-9).astype(float) - (edges[1] < 1e-9))
        scipy.optimize.least_squares(
            residuals,
            inside if visit(inside).finite else 0 * inside,
            jacobian,
            bounds=edges,
            x_scale="jac",
            ftol=tolerance,
            xtol=tolerance,
            gtol=1e-15,
            max_nfev=budget + 1,
        )
    return best.x, steps
