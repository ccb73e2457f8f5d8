"""The result of a fit, and its table."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxsplit.fitting.layout import ParameterLayout, flatten, name_some
from jaxsplit.state import PyTree

_MAX_ROWS = 40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found. It prints as a table of values and errors.

    Attributes:
        params: The best parameters, shaped like the guess.
        prediction: `model(params)`, shaped like the data.
        chi2: The sum of ((data − model)/sigma)² over the data that are not missing.
        dof: The number of those data, less the number of free parameters.
        converged: Whether the minimum is within 0.01 of an error bar, or within rounding.
        message: Why the fit stopped.
        steps: How many steps it tried, from all starting points together.
        names: A name for each number in `params`, in the order of `ravel_pytree`.
        at_bounds: The names of the parameters that the data press against a bound.
        start_chi2: The χ² reached from the guess and from each of `starts`; NaN for a start
            at which the model is not finite.

    Examples:
        >>> result = js.fit(lambda p: p["mean"] * jnp.ones(4), {"mean": 0.0}, [1.0, 2.0, 2.0, 3.0])
        >>> round(float(result.errors["mean"]), 6), result.dof, result.undetermined
        (0.5, 3, ())
    """

    params: PyTree
    prediction: PyTree
    chi2: float
    dof: int
    converged: bool
    message: str
    steps: int
    names: tuple[str, ...]
    at_bounds: tuple[str, ...]
    start_chi2: np.ndarray
    # After a large fit by an optimizer the Jacobian may cost more than the fit, so it waits.
    _covariance: np.ndarray | Callable[[], np.ndarray]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """(JᵀJ)⁻¹, of shape (n, n) in the order of `names`. It is not rescaled by χ²/dof."""
        return self._covariance() if callable(self._covariance) else self._covariance

    @property
    def errors(self) -> PyTree:
        """The 1σ errors, shaped like `params`: infinite if undetermined, zero if fixed."""
        return jax.device_put(
            ParameterLayout.of(self.params).unravel(np.sqrt(self.covariance.diagonal()))
        )

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of the parameters that can change, alone or together, without changing χ²."""
        return tuple(self.names[i] for i in np.flatnonzero(np.isinf(self.covariance.diagonal())))

    def __repr__(self) -> str:
        values = flatten([np.asarray(leaf) for leaf in jax.tree.leaves(self.params)])
        known = not callable(self._covariance) or "covariance" in self.__dict__
        errors = np.sqrt(self.covariance.diagonal()) if known else np.full(values.size, np.nan)
        rows = [("parameter", "value", "error", "")]
        for name, value, error in zip(self.names[:_MAX_ROWS], values, errors, strict=False):
            note = "at a bound" if name in self.at_bounds else ""
            note = {math.inf: "undetermined", 0.0: "fixed"}.get(error, note)
            rows.append((name, digits(value, error), f"{error:.2g}" if known else "", note))
        widths = [max(len(row[i]) for row in rows) for i in range(3)]
        lines = [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
            for name, value, error, note in rows
        ]
        if values.size > _MAX_ROWS:
            lines.append(f"... and {values.size - _MAX_ROWS} more in .params")
        if not known:
            lines.append("errors are computed when .errors is first read")
        elif self.undetermined:
            lines.append(f"the data cannot determine {name_some(self.undetermined)}")
        lines.append(f"chi2 = {self.chi2:.6g} for {self.dof} degrees of freedom")
        if self.chi2 > 10 * max(self.dof, 2):
            lines.append("the fit is poor: suspect a local minimum, the model or too small a sigma")
        return "\n".join([*lines, self.message])


def digits(value: float, error: float) -> str:
    """`value` down to the second digit of its error, and to four digits at least."""
    if not (0 < error < math.inf and value):
        return f"{value:.10g}"
    count = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(count, 4), 17)}g}".rstrip(".")
