"""Pictures of more bodies than can be drawn as points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsplit.arrays import as_float_array, whole_number
from jaxsplit.files.tables import Table
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.plot.axes import axis_label, new_or_given, plane_axes, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsplit.state import Solution, State

_MOST_PIXELS = 4096
_DECADES = 4


def density(
    bodies: Bodies | Table | State | Solution | ArrayLike,
    masses: ArrayLike | None = None,
    *,
    plane: str = "xy",
    width: float | None = None,
    centre: ArrayLike | None = None,
    pixels: int | None = None,
    unit: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mass in each unit of area, seen along one axis, in a logarithmic scale of colour.

    Args:
        bodies: Bodies with their masses, a `State`, positions of shape (N, d), or a `Solution`,
            whose last row that was reached is drawn. Bodies that are gone are left out.
        masses: One for each body; without any, the bodies are counted.
        plane: The two coordinates to show, such as `"xy"` or `"xz"`.
        width: The side of the square; by default it holds nine tenths of the bodies.
        centre: Its middle, in those two coordinates; by default that of the bulk of the bodies.
        pixels: Along each side, at most 4,096; by default more for more bodies.
        unit: The unit of length, for the labels.
        colorbar: Whether to draw the scale of colour.
        ax: Where to draw; by default a new figure.

    Examples:
        >>> stars = js.sample.plummer(10_000)
        >>> js.plot.density(stars, width=8, unit="pc").get_xlabel()
        'x [pc]'
    """
    if isinstance(bodies, Bodies | Table):
        bodies, masses = bodies.state, bodies.masses if masses is None else masses  # type: ignore[attr-defined]
    x: Any = np.asarray(as_float_array(getattr(bodies, "x", bodies), "bodies"))
    if x.ndim not in (2, 3) or x.shape[-1] not in (2, 3):
        raise ValueError(f"density needs positions of shape (N, 2) or (N, 3), not {x.shape}")
    x = next((row for row in x.reshape(-1, *x.shape[-2:])[::-1] if np.isfinite(row).any()), None)
    if x is None:
        raise ValueError("there is no body with a finite position, so there is nothing to draw")
    weights = np.ones(len(x)) if masses is None else np.asarray(as_float_array(masses, "masses"))
    if weights.shape != (len(x),) or not np.all((weights >= 0) & (weights < np.inf)):
        raise ValueError(f"masses must be {len(x)} finite numbers, 0 or more: one for each body")
    there = np.isfinite(x).all(1)
    x, weights = x[there][:, plane_axes(plane, x.shape[1])], weights[there]

    middle = np.quantile(x, [0.1, 0.9], axis=0).mean(0) if centre is None else centre
    middle = np.asarray(as_float_array(middle, "centre"))
    if middle.shape != (2,) or not np.isfinite(middle).all():
        raise ValueError(f"centre must be two finite numbers, its {plane[0]} and {plane[1]}")
    width = 2.2 * np.quantile(abs(x - middle).max(1), 0.9) or 1.0 if width is None else width
    width = float(np.asarray(as_float_array(width, "width")))
    pixels = int(np.clip(len(x) ** 0.5 / 1.5, 32, 600)) if pixels is None else pixels
    if not 0 < width < np.inf:
        raise ValueError(f"width is {width}: give a positive length")
    pixels = whole_number("pixels", pixels, 1, _MOST_PIXELS)
    limits = middle[:, None] + [-width / 2, width / 2]
    image = np.histogram2d(x[:, 0], x[:, 1], bins=pixels, range=limits, weights=weights)[0].T
    image /= (width / pixels) ** 2
    if not image.any():
        raise ValueError("no mass lies within the picture: change centre, width or masses")

    ax, colours = new_or_given(ax, (6.5, 5.5)), pyplot().get_cmap("magma")
    drawn = ax.imshow(
        image,
        colours.with_extremes(bad=colours(0)),
        norm="log",
        vmin=max(image[image > 0].min() / 2, image.max() / 10**_DECADES),
        origin="lower",
        extent=tuple(limits.ravel()),
    )
    if colorbar:
        per_area = f"{'bodies' if masses is None else 'mass'} per {f'{unit}²' if unit else 'area'}"
        ax.figure.colorbar(drawn, ax=ax, label=per_area)
    ax.set(xlabel=axis_label(plane[0], unit), ylabel=axis_label(plane[1], unit))
    return ax
