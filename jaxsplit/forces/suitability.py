"""Whether the ready-made forces in `extra=` hold for the bodies that they are given to."""

from typing import Any

import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.forces import oblate, planets, relativistic


def _known_gm(G: Any, masses: Any) -> np.ndarray | None:
    is_known = is_concrete(G) and is_concrete(masses)
    return np.asarray(G)[..., None] * np.asarray(masses) if is_known else None


def refuse_if_unsuited(extra: Any, G: Any, masses: Any) -> None:
    """Raise for a term that cannot be right."""
    oblate.refuse_if_unsuited(extra, _known_gm(G, masses))


def warn_if_unsuited(extra: Any, G: Any, masses: Any) -> None:
    """Warn of each term that does not. Traced masses cannot be judged."""
    if (gm := _known_gm(G, masses)) is not None:
        relativistic.warn_if_unsuited(extra, gm)
        planets.warn_if_unsuited(extra, gm)
