"""`fit`: run a solver from each start, judge where it stopped, and report the best."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxsplit.arrays import whole_number
from jaxsplit.fitting import diagnosis, trust_region
from jaxsplit.fitting.layout import name_some
from jaxsplit.fitting.problem import Point, Problem
from jaxsplit.fitting.result import Fit
from jaxsplit.state import PyTree

_MAX_JACOBIAN_ENTRIES = 10**8
# Up to this size an optimizer's result is judged, and given errors, from the exact Jacobian.
_SMALL_PARAMETERS, _SMALL_ENTRIES = 200, 10**7


def fit(
    model: Callable[[PyTree], PyTree],
    guess: PyTree,
    data: PyTree,
    sigma: PyTree = 1.0,
    *,
    optimizer: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    starts: Iterable[PyTree] = (),
    max_steps: int | None = None,
    progress: bool = False,
) -> Fit:
    """Find the parameters that minimize χ² = Σ ((data − model(params))/sigma)².

    Parameters may have any units and origins. Where the model is NaN, the fit steps back. A fit
    that does not converge warns, and says why in `.message`.

    Args:
        model: A function that JAX can differentiate, from parameters to a prediction shaped like
            `data`. It is compiled once for any number of data sets. So is a
            `jax.tree_util.Partial`, whatever the values of its arguments.
        guess: Where to start: a number, an array or a pytree. A list of numbers is an array.
        data: An array or a pytree of arrays, real or complex. NaN marks a missing value.
        sigma: The 1σ errors of the data, in their units. It broadcasts over arrays and subtrees.
        optimizer: An optax optimizer, for models with many parameters. It sees scaled parameters
            and a χ² that starts at 1, so a learning rate is a relative change. By default,
            SciPy's trust-region solver runs with exact Jacobians.
        bounds: `(lower, upper)`. Each broadcasts over `guess`; None and keys that are left out
            mean no bound. Equal bounds fix a parameter.
        starts: More starting points, each shaped like `guess`. The lowest χ² wins.
        max_steps: The most steps from each start: by default 1,000, or 5,000 with an optimizer.
        progress: Whether to show a progress bar.

    Returns:
        A `Fit` with `.params`, `.errors`, `.covariance`, `.chi2`, `.dof` and `.converged`.

    Raises:
        ValueError: If the model or its derivative is not finite at the guess, or the input is
            inconsistent.

    Examples:
        >>> t = np.array([0.0, 1.0, 2.0, 3.0])
        >>> decay = lambda p: p["size"] * jnp.exp(-p["rate"] * t)
        >>> result = js.fit(decay, {"size": 1.0, "rate": 1.0}, [8.0, 4.0, np.nan, 1.0], 0.1)
        >>> round(float(result.params["rate"]), 4), result.dof, result.converged
        (0.6931, 1, True)
    """
    descend = _solver(optimizer)
    if max_steps is None:
        max_steps = 1000 if optimizer is None else 5000
    max_steps = whole_number("max_steps", max_steps, 1)
    if isinstance(starts, Mapping) or not isinstance(starts, Iterable):
        raise TypeError("starts must be a list of starting points, each shaped like the guess")
    problem = Problem(model, guess, data, sigma, bounds)
    origins = [problem.start]
    origins += [problem.read_start(start, f"starts[{i}]") for i, start in enumerate(starts)]
    if optimizer is None:
        _check_jacobian_fits(problem, "pass optimizer=optax.lbfgs(), which needs none")
    small = problem.start.size <= _SMALL_PARAMETERS and _entries(problem) <= _SMALL_ENTRIES
    examine = problem.examine if optimizer is None or small else problem.probe

    outcomes: list[tuple[Point, int]] = []
    total = None if optimizer is None else max_steps * len(origins)
    with tqdm(total=total, desc="fit", unit="step", disable=not progress) as bar:

        def report(steps: int, chi2: float) -> None:
            bar.set_postfix_str(f"start {len(outcomes) + 1}/{len(origins)}, chi2={chi2:.6g}", False)
            bar.update(steps)

        for origin in origins:
            point = examine(origin)
            if not outcomes:
                _check_finite(problem, point)
            outcomes.append(_minimize(problem, point, descend, examine, max_steps, report))
        bar.total = bar.n

    result = _summarize(problem, outcomes, max_steps)
    if not result.converged:
        warnings.warn(f"the fit {result.message}", RuntimeWarning, stacklevel=2)
    return result


def _solver(optimizer: Any) -> Callable[..., tuple[np.ndarray, int]]:
    if optimizer is None:
        return trust_region.descend
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer is {optimizer!r:.60}: give one that optax has built, such as "
            "optax.adam(0.01) or optax.lbfgs(), or None for least squares"
        )
    from jaxsplit.fitting import gradient_descent  # Importing optax takes a while.

    return functools.partial(gradient_descent.descend, optimizer)


def _entries(problem: Problem) -> int:
    return problem.start.size * max(problem.data.size, problem.start.size)


def _check_jacobian_fits(problem: Problem, remedy: str) -> None:
    if _entries(problem) > _MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"{problem.start.size:,} parameters and {problem.data.size:,} data need a Jacobian or "
            f"a covariance of more than {_MAX_JACOBIAN_ENTRIES:,} numbers: {remedy}"
        )


def _check_finite(problem: Problem, point: Point) -> None:
    if (bad := problem.observed & ~np.isfinite(point.prediction)).any():
        raise ValueError(
            f"the model is NaN or infinite at the guess, for {problem.name_data(bad)}: start "
            "where it is finite (if it integrates, the run's .status says why it stopped)"
        )
    if not np.isfinite(point.chi2):
        raise ValueError("chi2 overflows at the guess: start nearer to the data")
    if (bad := ~np.isfinite(point.sensitivity)).any():
        raise ValueError(
            f"the model's derivative by {name_some(problem.names, bad)} is NaN or infinite at the "
            "guess, as that of a square root or a norm is at zero: move the guess a little"
        )


def _minimize(
    problem: Problem,
    point: Point,
    descend: Callable[..., tuple[np.ndarray, int]],
    examine: Callable[[np.ndarray], Point],
    max_steps: int,
    report: Callable[[int, float], None],
) -> tuple[Point, int]:
    """Descend, and again with fresh scales while that helps: those of a poor guess mislead."""
    steps, posed = 0, problem
    while point.finite and point.chi2 > 0 and point.gradient.any() and steps < max_steps:
        x, taken = descend(posed, point, max_steps - steps, report)
        steps += max(taken, 1)
        before, after = point, examine(x)
        improved = after.finite and after.chi2 < before.chi2
        point = after if improved else before
        woken = (point.sensitivity > 0) & (before.sensitivity == 0)
        if not woken.any() and diagnosis.at_minimum(problem, point):
            break
        was_bounded, posed = posed is not problem, problem.bounded_at_edges(point)
        if not improved and (was_bounded or posed is problem):
            break
    return point, steps


def _convergence(problem: Problem, point: Point, steps: int, max_steps: int) -> tuple[bool, str]:
    if not point.sensitivity.any():
        return False, (
            "did not converge: no parameter changes the model here; "
            "start elsewhere, and check that the model uses its argument"
        )
    if diagnosis.at_minimum(problem, point):
        return True, f"converged in {steps} steps"
    gain = f"chi2 could fall by about {diagnosis.possible_gain(problem, point):.2g} more"
    if steps >= max_steps:
        return False, (
            f"did not converge within max_steps={max_steps}: {gain}; "
            "raise max_steps, or fit again from .params"
        )
    return False, (
        f"did not converge: by its slope {gain}, but no step lowers it; the model may be NaN, "
        "rough or flat nearby, or a learning rate too large; try bounds or other starts"
    )


def _summarize(problem: Problem, outcomes: list[tuple[Point, int]], max_steps: int) -> Fit:
    start_chi2 = np.array([point.chi2 if point.finite else np.nan for point, _ in outcomes])
    point, steps = outcomes[int(np.nanargmin(start_chi2))]
    converged, message = _convergence(problem, point, steps, max_steps)

    def covariance_later() -> np.ndarray:
        _check_jacobian_fits(problem, "fit fewer parameters to get errors")
        return diagnosis.covariance(problem, problem.examine(point.x))

    return Fit(
        params=jax.device_put(problem.layout.unravel(point.x)),
        prediction=jax.device_put(problem.like_data(point.prediction)),
        chi2=point.chi2,
        dof=problem.dof,
        converged=converged,
        message=message,
        steps=sum(taken for _, taken in outcomes),
        names=problem.names,
        at_bounds=tuple(problem.names[i] for i in np.flatnonzero(diagnosis.pinned(problem, point))),
        start_chi2=start_chi2,
        _covariance=(
            covariance_later if point.jacobian is None else diagnosis.covariance(problem, point)
        ),
    )
