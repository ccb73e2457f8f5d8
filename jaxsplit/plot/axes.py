"""What all pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxsplit.lazy import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    """Import Matplotlib, or say how to get it."""
    return extra("matplotlib.pyplot", "a picture", "plot")


def new_or_given(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """`ax`, or else the axes of a new figure of this size."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def axis_label(quantity: str, unit: str | None) -> str:
    """A quantity with its unit, if it has one."""
    return f"{quantity} [{unit}]" if unit else quantity


def plane_axes(plane: str, dimensions: int) -> list[int]:
    """The two coordinates that a plane such as `"xz"` names."""
    coordinates = "xyz"[:dimensions]
    if len(plane) != 2 or plane[0] == plane[1] or not set(plane) <= set(coordinates):
        raise ValueError(f"plane must be two of the letters {coordinates!r}, not {plane!r}")
    return [coordinates.index(letter) for letter in plane]
