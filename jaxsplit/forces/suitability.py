"""Whether the ready-made forces in `extra=` hold for the bodies that they are given to."""

from typing import Any

import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.forces import planets, relativistic


def warn_if_unsuited(extra: Any, G: Any, masses: Any) -> None:
    """Warn of each term that does not. Traced masses cannot be judged."""
    if is_concrete(G) and is_concrete(masses):
        gm = np.asarray(G)[..., None] * np.asarray(masses)
        relativistic.warn_if_unsuited(extra, gm)
        planets.warn_if_unsuited(extra, gm)
