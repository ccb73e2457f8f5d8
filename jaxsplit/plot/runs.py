"""Pictures of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsplit.plot.axes import axis_label, new_or_given, plane_axes, pyplot
from jaxsplit.plot.maps import density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsplit.io import Run
    from jaxsplit.state import Solution

_MOST_TRACKS = 20
_MOST_POINTS = 20_000


def _is_resolved(track: np.ndarray) -> bool:
    """Whether straight lines between the rows follow the path: it seldom turns by over 30°."""
    chords = np.diff(track, axis=0)
    lengths = np.linalg.norm(chords, axis=-1)
    turns = np.sum(chords[1:] * chords[:-1], axis=-1) < np.cos(np.pi / 6) * (
        lengths[1:] * lengths[:-1]
    )
    return turns.size > 0 and bool(turns.mean() < 0.1)


def orbits(
    solution: Solution,
    *,
    names: Sequence[str] | None = None,
    unit: str | None = None,
    plane: str = "xy",
    ax: Axes | None = None,
) -> Axes:
    """Draw each body's path, with a dot where it ends.

    Rows too far apart to join with lines are drawn as points. More than 20 bodies are drawn
    as two clouds, at the first row and at the last.

    Args:
        solution: A run whose `x` has shape (rows, d) or (rows, bodies, d), with d of 2 or 3.
        names: One for each body, for the legend.
        unit: The unit of length, for the axes' labels.
        plane: The two coordinates to show, such as `"xy"` or `"xz"`.
        ax: Where to draw; by default a new figure.

    Examples:
        >>> spring = js.newtonian(lambda t, x: -x)
        >>> start = js.State([1.0, 0.0], [0.0, 0.5])
        >>> solution = js.integrate(spring, start, np.linspace(0, 6, 50), dt=0.1)
        >>> js.plot.orbits(solution, unit="au").get_xlabel()
        'x [au]'
    """
    x = np.asarray(solution.x)
    if x.dtype == object or x.ndim not in (2, 3) or x.shape[-1] not in (2, 3):
        raise ValueError(
            f"orbits needs x of shape (rows, d) or (rows, bodies, d) with d of 2 or 3, not "
            f"{x.shape}: integrate to an array of times, without save="
        )
    x = x.reshape(len(x), -1, x.shape[-1])[..., plane_axes(plane, x.shape[-1])]
    if names is not None and len(names) != x.shape[1]:
        raise ValueError(f"there are {x.shape[1]} bodies but {len(names)} names")
    t = np.asarray(solution.t)
    if t.shape == (len(x),) and np.any(np.diff(t) < 0) and np.any(np.diff(t) > 0):
        x = x[np.argsort(t)]
    x = x[np.isfinite(x).any(axis=(1, 2))]
    if not len(x):
        raise ValueError("the run reached none of its rows, so there is nothing to draw")

    ax = new_or_given(ax, (6.5, 5.5))
    if x.shape[1] > _MOST_TRACKS:
        size = float(np.clip(4000 / x.shape[1], 0.5, 12))
        handles: list[Any] = [
            ax.scatter(row[:, 0], row[:, 1], s=size, color=color, linewidths=0, rasterized=True)
            for row, color in ((x[0], "0.7"), (x[-1], "C0"))
        ]
        ax.legend(handles, ["first row", "last row"], markerscale=(20 / size) ** 0.5)
    else:
        handles = []
        for track in x.swapaxes(0, 1):
            style = {"linewidth": 0.8} if _is_resolved(track) else {"ls": "", "marker": "."}
            (line,) = ax.plot(*track.T, markersize=1.5, **style)  # type: ignore[arg-type]
            handles.append(
                ax.scatter(track[-1, 0], track[-1, 1], s=22, color=line.get_color(), zorder=3)
            )
        if names is not None:
            _legend(ax, handles, names)
    ax.set(xlabel=axis_label(plane[0], unit), ylabel=axis_label(plane[1], unit))
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _legend(ax: Axes, handles: list[Any], names: Sequence[str]) -> None:
    # The names go in afterwards, as Matplotlib would hide "_a" and typeset "$a$".
    legend = ax.legend(handles, ["-"] * len(names), loc="upper left", bbox_to_anchor=(1, 1))
    legend.set_frame_on(False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_parse_math(False)
        text.set_text(name if len(name) <= 30 else name[:29] + "…")


def energy_error(
    t: ArrayLike,
    energy: ArrayLike,
    *,
    scale: float | None = None,
    unit: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the relative change of the energy from its first row, on a logarithmic axis.

    Args:
        t: The times, of shape (rows,).
        energy: The energy at those times, as from `js.energy(system, solution)`.
        scale: What to divide the change by; by default the size of the first energy.
        unit: The unit of time, for the axis's label.
        label: The curve's entry in a legend.
        ax: Where to draw; by default a new figure.

    Examples:
        >>> js.plot.energy_error([0, 1, 2], [-1.0, -1.001, -0.999], unit="day").get_xlabel()
        't [day]'
    """
    t, energy = np.asarray(t), np.asarray(energy)
    if t.ndim != 1 or energy.shape != t.shape or not t.size:
        raise ValueError(
            f"t and energy must both have shape (rows,), not {t.shape} and {energy.shape}"
        )
    scale = abs(float(energy[0])) if scale is None else scale
    error = np.abs(energy - energy[0]) / (scale or 1.0)
    ax = new_or_given(ax, (6.5, 4.0))
    if np.any(error > 0):
        ax.set_yscale("log")
        error = np.where(error > 0, error, np.nan)
    ax.plot(t, error, ".-", markersize=2, linewidth=0.5, label=label)
    ax.set(
        xlabel=axis_label("t", unit), ylabel="relative energy error" if scale else "energy error"
    )
    if label is not None:
        ax.legend()
    return ax


def run(run: Run, *, plane: str = "xy", ax: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Draw the orbits and the energy error of a run from `io.run` or `io.load`, in its units.

    Of more than 20,000 bodies, the projected density in the last row is drawn.

    Args:
        run: The run.
        plane: The two coordinates to show.
        ax: Two axes; by default a new figure.

    Examples:
        >>> left, right = js.plot.run(js.io.run("solar-system", "1yr", every=100))
        >>> left.get_xlabel(), right.get_xlabel()
        ('x [au]', 't [day]')
    """
    left, right = (
        pyplot().subplots(1, 2, figsize=(11, 4.8), layout="constrained")[1] if ax is None else ax
    )
    length, time, _ = run.units or (None, None, None)
    t = run.solution.t
    if time == "day" and np.any(np.abs(t) > 10 * 365.25):
        t, time = t / 365.25, "yr"
    if len(run.names) > _MOST_POINTS:
        density(run.solution, run.bodies.masses, unit=length, plane=plane, ax=left)
    else:
        orbits(run.solution, names=run.names, unit=length, plane=plane, ax=left)
    energy_error(t, run.energy, scale=run.energy_scale, unit=time, ax=right)
    return left, right
