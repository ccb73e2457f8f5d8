"""Optical and radar observations of one body."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.astrometry.calendar import date_text


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """What `read_astrometry` gives: a row for each observation, in the order of the files.

    Index it with a mask, a slice or a list of rows for some of them.

    Attributes:
        name: The body's designation.
        t: When the light or the echo arrived, in days from JD 2451544.5 (TDB).
        kind: `"optical"`, `"delay"` or `"doppler"`.
        measured: Shape (rows, 2). Right ascension and declination in the ICRF, in degrees; or the
            delay in µs or the Doppler shift in Hz, and NaN.
        sigma: Their errors: in arcseconds on the sky, µs or Hz. Infinite for a row of no weight.
        correlation: That of the two errors of a position.
        time_sigma: The error of t, in seconds.
        station: The observatory's code.
        observer: Its place from the Earth's centre at t, in the ICRF and in au.
        transmitter: The same for a radar's transmitter.
        pole: The direction of the Earth's axis at t.
        frequency: A radar's, in MHz.
        source: The file and the line.
    """

    name: str
    t: np.ndarray
    kind: np.ndarray
    measured: np.ndarray
    sigma: np.ndarray
    correlation: np.ndarray
    time_sigma: np.ndarray
    station: np.ndarray
    observer: np.ndarray
    transmitter: np.ndarray
    pole: np.ndarray
    frequency: np.ndarray
    source: np.ndarray

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Any) -> "Observations":
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return dataclasses.replace(
            self, **{name: column[rows] for name, column in self._columns().items()}
        )

    def __repr__(self) -> str:
        if not len(self):
            return f"no observations of {self.name}"
        optical = np.count_nonzero(self.is_optical)
        counts = {"optical": optical, "radar": len(self) - optical}
        return (
            f"{' and '.join(f'{n:,} {kind}' for kind, n in counts.items() if n)} observation"
            f"{'s' * (len(self) > 1)} of {self.name}, {date_text(self.t.min(), 'D')} to "
            f"{date_text(self.t.max(), 'D')}"
        )

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if name != "name"}

    @property
    def is_optical(self) -> np.ndarray:
        """Which rows are positions on the sky."""
        return self.kind == "optical"

    def replace(self, **changes: Any) -> "Observations":
        """A copy with other columns, as in `observations.replace(sigma=0.3)`. Values broadcast."""
        for name in changes.keys() & self._columns().keys():
            changes[name] = np.broadcast_to(changes[name], getattr(self, name).shape)
        return dataclasses.replace(self, **changes)

    def residuals(self, computed: Any) -> jax.Array | np.ndarray:
        """`measured` less what `orbits.observe` has computed, in the units of `sigma`."""
        xp: Any = np if is_concrete(computed) else jnp
        gap = np.nan_to_num(self.measured) - xp.asarray(computed)
        turns = xp.round(gap / 360) * np.outer(self.is_optical, [1, 0])
        return (gap - 360 * turns) * self.scale

    @property
    def scale(self) -> np.ndarray:
        """What turns a small change in `measured` into the units of `sigma`."""
        cosine = np.cos(np.radians(self.measured[:, 1]))
        return np.where(self.is_optical[:, None], 3600 * np.c_[cosine, np.ones(len(self))], 1)
