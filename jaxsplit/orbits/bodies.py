"""A named set of gravitating bodies."""

from typing import NamedTuple

import numpy as np

from jaxsplit.state import State


class Bodies(NamedTuple):
    """N bodies, with all that `nbody` or `planetary` needs to move them.

    Attributes:
        names: One name for each body.
        masses: Shape (N,).
        G: The constant of gravity, in the units of the masses and the state.
        state: Positions and velocities of shape (N, d).

    Examples:
        >>> names, masses, G, state = js.orbits.solar_system()
        >>> names[5], state.x.shape
        ('Jupiter', (9, 3))
    """

    names: tuple[str, ...]
    masses: np.ndarray
    G: float
    state: State
