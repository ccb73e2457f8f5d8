"""Pictures of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsplit.astrometry.calendar import date_text
from jaxsplit.plot.axes import axis_label, new_or_given, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsplit.astrometry.determination.orbit import FittedOrbit

_PANELS = [
    ("optical", 0, "RA cos Dec [arcsec]"),
    ("optical", 1, "Dec [arcsec]"),
    ("delay", 0, "delay [µs]"),
    ("doppler", 0, "Doppler [Hz]"),
]
_SHORT_ARC = 1000  # days


def fit(
    t: ArrayLike,
    data: ArrayLike,
    model: ArrayLike | Callable[[np.ndarray], ArrayLike],
    *,
    sigma: ArrayLike | None = None,
    curve: tuple[ArrayLike, ArrayLike] | None = None,
    xlabel: str = "t",
    ylabel: str = "data",
    unit: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Draw data with a model, and below them the residuals, data − model.

    Args:
        t: The times of the data, of shape (rows,), in any order.
        data: Of shape (rows,), or (rows, series). NaN is a missing value.
        model: The model's values at `t`, shaped like `data`; or a function of an array of
            times, which is then also drawn between the data.
        sigma: The data's errors, drawn as bars; it broadcasts against `data`.
        curve: `(times, values)` of the model on a finer grid, to draw as its line.
        xlabel: The label of the time axis, with its unit.
        ylabel: The name of what was measured.
        unit: The unit of the data and of the residuals.
        ax: Two axes, or one to be split in two; by default a new figure.

    Returns:
        The axes of the data and the axes of the residuals.

    Examples:
        >>> t = np.arange(5.0)
        >>> top, bottom = js.plot.fit(t, np.sin(t) + 0.1, np.sin, sigma=0.1, unit="m/s")
        >>> bottom.get_ylabel()
        'residual [m/s]'
    """
    t, data = np.asarray(t), np.asarray(data)
    values = np.asarray(model(t) if callable(model) else model)
    if t.ndim != 1 or data.shape[:1] != t.shape or data.ndim > 2 or values.shape != data.shape:
        raise ValueError(
            f"t must have shape (rows,), and data and model both (rows,) or (rows, series), "
            f"not {t.shape}, {data.shape} and {values.shape}"
        )
    if curve is None and callable(model):
        fine = np.linspace(t.min(), t.max(), 2000)
        curve = fine, model(fine)
    times, line = (t, values) if curve is None else map(np.asarray, curve)
    order = np.argsort(times)
    bars = None if sigma is None else np.broadcast_to(sigma, data.shape).reshape(len(t), -1)
    data, values, line = (a.reshape(len(a), -1) for a in (data, values, line))

    top, bottom = _stacked_axes(ax)
    for i in range(data.shape[1]):
        points: dict[str, Any] = {"fmt": "o", "ms": 3, "elinewidth": 0.7, "color": f"C{i}"}
        points["yerr"] = None if bars is None else bars[:, i]
        top.errorbar(t, data[:, i], label=None if i else "data", **points)
        top.plot(times[order], line[order, i], color="0.2", lw=0.8, label=None if i else "model")
        bottom.errorbar(t, data[:, i] - values[:, i], **points)
    bottom.axhline(0, color="0.2", linewidth=0.8)
    top.legend()
    top.tick_params(labelbottom=False)
    top.set(ylabel=axis_label(ylabel, unit))
    bottom.set(xlabel=xlabel, ylabel=axis_label("residual", unit))
    return top, bottom


def residuals(orbit: FittedOrbit) -> list[Axes]:
    """Draw observed minus computed for a result of `fit_orbit`, a panel for each kind of datum.

    Rejected observations are crosses, at the edge if they lie beyond it.

    Examples:
        >>> js.plot.residuals(js.fit_orbit(observations))  # doctest: +SKIP
    """
    observations, t = orbit.observations, orbit.observations.t
    panels = [panel for panel in _PANELS if (observations.kind == panel[0]).any()]
    _, grid = pyplot().subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        figsize=(8, 1 + 1.7 * len(panels)),
        layout="constrained",
    )
    axes, is_short = list(grid[:, 0]), np.ptp(t) < _SHORT_ARC
    when = t - np.floor(t.min()) if is_short else 2000 + t / 365.25
    for ax, (kind, column, label) in zip(axes, panels, strict=True):
        values, rows = orbit.residuals[:, column], observations.kind == kind
        used, rejected = rows & ~orbit.rejected, rows & orbit.rejected
        edge = 1.2 * abs(values[used if used.any() else rows]).max()
        ax.axhline(0, color="0.2", linewidth=0.8)
        ax.plot(when[used], values[used], ".", ms=3, label="used")
        ax.plot(when[rejected], values[rejected].clip(-edge, edge), "C3x", ms=4, label="rejected")
        ax.set_ylabel(label)
    axes[0].set_title(f"{observations.name}: observed minus computed", parse_math=False)
    axes[0].legend(loc="upper left")
    axes[-1].set_xlabel(f"days from {date_text(t.min(), 'D')}" if is_short else "year")
    return axes


def _stacked_axes(ax: Axes | Sequence[Axes] | None) -> tuple[Axes, Axes]:
    if ax is None or isinstance(ax, pyplot().Axes):
        whole = new_or_given(ax, (6.5, 5.0))  # type: ignore[arg-type]
        place = whole.get_subplotspec()
        if place is None:
            raise ValueError("these axes are not a subplot, so they cannot be split: give two")
        grid = place.subgridspec(2, 1, height_ratios=(3, 1))
        whole.set_subplotspec(grid[0])
        return whole, whole.figure.add_subplot(grid[1], sharex=whole)
    top, bottom = ax  # type: ignore[misc]
    return top, bottom
