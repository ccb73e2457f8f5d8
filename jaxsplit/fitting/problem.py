"""A checked least-squares problem on flat vectors, and its linear form at a point."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit.astropy_units import unit_of, with_unit
from jaxsplit.fitting import model as models
from jaxsplit.fitting.layout import Given, ParameterLayout, flatten, name_some, spread
from jaxsplit.trees import PyTree
from jaxsplit.warn import warn_if_cut_to_float32


@dataclasses.dataclass(frozen=True)
class Point:
    """The problem near `x`. Residuals are (model − data)/sigma over the observed data."""

    x: np.ndarray
    prediction: np.ndarray
    residuals: np.ndarray
    gradient: np.ndarray  # Jᵀr
    sensitivity: np.ndarray  # The length of each column of J; zero for a fixed parameter.
    jacobian: np.ndarray | None

    @property
    def chi2(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.residuals @ self.residuals)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.chi2) and np.isfinite(self.sensitivity).all())


class Problem:
    """Everything that `fit` was given. Missing data have the value 0 and the weight 0."""

    def __init__(
        self,
        model: Callable[[PyTree], PyTree],
        guess: PyTree,
        data: PyTree,
        sigma: PyTree,
        bounds: tuple[PyTree, PyTree] | None,
    ) -> None:
        self.guess, data = Given.tree(guess, "guess"), Given.tree(data, "data")
        _check_units_agree(self.guess, data)
        warn_if_cut_to_float32(_numbers(self.guess))
        self.layout = ParameterLayout.of(_numbers(self.guess))
        self.names = self.layout.names("params")
        self._read_bounds(bounds)
        self.start = self.read_start(guess, "guess")
        self.dtype = np.result_type(*self.layout.dtypes)
        self.model, predicted = models.trace(model, self.layout)
        _check_shaped_alike(predicted, _numbers(data))
        self._predicted = ParameterLayout.of(predicted)
        self._read_data(data, sigma, jax.tree.leaves(predicted))
        dtypes = self.layout.dtypes + self._predicted.dtypes
        self.eps = max(float(np.finfo(dtype).eps) for dtype in dtypes)
        self.dof = int(self.observed.sum() - self.free.sum())

    def _read_bounds(self, bounds: tuple[PyTree, PyTree] | None) -> None:
        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(
                "bounds must be a pair (lower, upper), each a number, None or shaped like the "
                'guess, as in bounds=({"mass": 0.0}, None)'
            )
        self.lower = flatten(spread(bounds[0], self.guess, "bounds[0]", default=-np.inf))
        self.upper = flatten(spread(bounds[1], self.guess, "bounds[1]", default=np.inf))
        if (crossed := ~(self.lower <= self.upper)).any():
            raise ValueError(
                f"the bounds of {name_some(self.names, crossed)} are crossed or NaN: "
                "give bounds=(lower, upper) with lower <= upper"
            )
        self.free = self.lower < self.upper
        if not self.free.any():
            raise ValueError("there is nothing to fit: give a parameter that the bounds leave free")

    def read_start(self, start: PyTree, name: str) -> np.ndarray:
        x = flatten(spread(start, self.guess, name, exact=True))
        if not np.isfinite(x).all():
            bad = name_some(self.names, ~np.isfinite(x))
            raise ValueError(f"{name} is NaN or infinite for {bad}: give a finite value")
        # A float32 guess on a bound that float32 cannot hold counts as inside it.
        inside = np.clip(x, self.lower, self.upper)
        slack = flatten(
            [
                np.full(shape, np.finfo(dtype).eps)
                for shape, dtype in zip(self.layout.shapes, self.layout.dtypes, strict=True)
            ]
        )
        if (outside := abs(x - inside) > slack * abs(x)).any():
            raise ValueError(
                f"{name} is outside the bounds for {name_some(self.names, outside)}: "
                "move it inside, or widen the bounds"
            )
        return inside

    def _read_data(self, data: PyTree, sigma: PyTree, predicted: list[Any]) -> None:
        leaves = jax.tree.leaves(_numbers(data))
        # A complex datum is two real ones with the same sigma.
        sigmas = [
            each * (1 + 1j) if np.iscomplexobj(like) else each
            for each, like in zip(spread(sigma, data, "sigma"), predicted, strict=True)
        ]
        leaves = [
            a + 0j * a if np.iscomplexobj(s) else a for a, s in zip(leaves, sigmas, strict=True)
        ]
        values = flatten(models.real_parts(leaves, predicted))
        widths = flatten(models.real_parts(sigmas, predicted))
        self.observed = ~np.isnan(values) & (widths != np.inf)
        if not self.observed.any():
            raise ValueError("there are no data to fit: give at least one value that is not NaN")
        if (infinite := self.observed & np.isinf(values)).any():
            raise ValueError(f"{self.name_data(infinite)} is infinite: mark a missing value by NaN")
        if (unusable := self.observed & ~(widths > 0)).any():
            raise ValueError(
                f"sigma must be positive, but is not for {self.name_data(unusable)}: "
                "correct it, or set those data to NaN to leave them out"
            )
        self.data = np.where(self.observed, values, 0.0)
        self.weights = 1 / np.where(self.observed, widths, np.inf)

    def _join_parts(self, flat: np.ndarray) -> list[np.ndarray]:
        """Undo `real_parts`: one flat array for each leaf of the data."""
        leaves = []
        for shape, dtype in zip(self._predicted.shapes, self._predicted.dtypes, strict=True):
            size = int(np.prod(shape))
            leaf, flat = flat[:size], flat[size:]
            if dtype.kind == "c":
                leaf, flat = leaf + 1j * flat[:size], flat[size:]
            leaves.append(leaf.reshape(shape).astype(dtype))
        return leaves

    def like_data(self, flat: np.ndarray) -> PyTree:
        return self._predicted.structure.unflatten(self._join_parts(flat))

    def name_data(self, chosen: np.ndarray) -> str:
        return name_some(self._predicted.names("data"), flatten(self._join_parts(chosen)) != 0)

    @functools.cached_property
    def data_length(self) -> float:
        return float(np.linalg.norm(self.data * self.weights))

    def _residuals(self, prediction: np.ndarray) -> np.ndarray:
        return (prediction - self.data)[self.observed] * self.weights[self.observed]

    @np.errstate(all="ignore")
    def linearize(self, x: np.ndarray) -> Point:
        """The point `x` with its exact Jacobian."""
        value, jacobian = models.value_and_jacobian(self.model, x.astype(self.dtype))
        prediction = np.asarray(value, float)
        residuals = self._residuals(prediction)
        rows = np.asarray(jacobian)[self.observed] * self.weights[self.observed, None]
        rows[:, ~self.free] = 0.0
        return Point(x, prediction, residuals, residuals @ rows, np.linalg.norm(rows, axis=0), rows)

    @np.errstate(all="ignore")
    def probe(self, x: np.ndarray) -> Point:
        """The point `x` with estimated sensitivities, at the cost of a few gradients."""
        arrays = (array.astype(self.dtype) for array in (x, self.data, self.weights))
        prediction, gradient, slopes = (
            np.asarray(array, float) for array in models.value_and_slopes(self.model, *arrays)
        )
        sensitivity = np.where(self.free, np.sqrt(np.mean(slopes**2, axis=0)), 0.0)
        gradient = np.where(self.free, gradient, 0.0)
        return Point(x, prediction, self._residuals(prediction), gradient, sensitivity, None)

    def examine(self, x: np.ndarray) -> Point:
        """Like `linearize`, but columns that are nothing but rounding are set to zero.

        Smallness proves nothing when units are free, so a faint column is put to the test: a
        step along it must change the model as it predicts.
        """
        point = self.linearize(x)
        if not point.finite or point.jacobian is None:
            return point
        size = max(self.data_length, point.chi2**0.5)
        faint = point.sensitivity * np.maximum(abs(x), 1) < 1e3 * self.eps * size
        for i in np.flatnonzero(faint & (point.sensitivity > 0)).tolist():
            change = self.eps**0.5 * size
            if not any(self._responds(point, i, sign * change) for sign in (1, -1)):
                point.jacobian[:, i] = point.gradient[i] = point.sensitivity[i] = 0.0
        return point

    def bounded_at_edges(self, point: Point) -> "Problem":
        """A copy with a bound for each parameter whose least step downhill makes the model NaN.

        A solver can only shrink its steps at such an edge, but it can slide along a bound. With
        no such edge, or too many parameters to try each, it is the problem itself.
        """
        if point.jacobian is None:
            return self
        bounded, size = copy.copy(self), self.eps**0.25 * point.chi2**0.5
        bounded.lower, bounded.upper = self.lower.copy(), self.upper.copy()
        for i in np.flatnonzero(point.gradient * point.sensitivity).tolist():
            x, downhill = point.x.copy(), -np.sign(point.gradient[i])
            x[i] += downhill * size / point.sensitivity[i]
            if self.lower[i] < x[i] < self.upper[i] and not self.linearize(x).finite:
                (bounded.lower if downhill < 0 else bounded.upper)[i] = point.x[i]
        is_new = (bounded.lower != self.lower) | (bounded.upper != self.upper)
        return bounded if is_new.any() and (bounded.lower < bounded.upper)[is_new].all() else self

    def _responds(self, point: Point, i: int, change: float) -> bool:
        assert point.jacobian is not None
        x = point.x.copy()
        x[i] = np.clip(x[i] + change / point.sensitivity[i], self.lower[i], self.upper[i])
        expected = point.jacobian[:, i] * (x[i] - point.x[i])
        miss = self.linearize(x).residuals - point.residuals - expected
        return bool(np.linalg.norm(miss) < 0.5 * np.linalg.norm(expected))


def _numbers(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda given: given.numbers, tree)


def _check_units_agree(guess: PyTree, data: PyTree) -> None:
    """A period in days may go with speeds in m/s, but an amplitude in km/s is likely a slip."""
    units = (
        {unit_of(with_unit(np.ones(()), given.unit)) for given in jax.tree.leaves(tree)} - {None}
        for tree in (guess, data)
    )
    for ours, theirs in itertools.product(*units):
        if ours != theirs and ours.is_equivalent(theirs):
            raise ValueError(
                f"the guess is in {ours} but the data are in {theirs}, and the model sees bare "
                "numbers: convert one with .to(unit), or give its .value if the model converts it"
            )


def _check_shaped_alike(predicted: PyTree, data: PyTree) -> None:
    ours, theirs = jax.tree.leaves(predicted), jax.tree.leaves(data)
    got, want = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (predicted, data))
    if jax.tree.flatten(got) != jax.tree.flatten(want):
        raise ValueError(
            f"model(guess) has the shape {got!s:.300}, but data has the shape {want!s:.300}: "
            "return one prediction for each datum"
        )
    if any(np.iscomplexobj(b) > np.iscomplexobj(a) for a, b in zip(ours, theirs, strict=True)):
        raise TypeError("the data are complex, but the model is real: fit data.real, or abs(data)")
    if any(not np.issubdtype(leaf.dtype, np.inexact) for leaf in ours):
        raise TypeError("the model returns integers, which have no slope: return floats")
