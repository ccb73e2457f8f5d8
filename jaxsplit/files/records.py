"""What describes a run: its settings, its pieces and its result."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxsplit.files.quantities import Units
from jaxsplit.files.tables import Table
from jaxsplit.state import Fates, Solution, State, Status


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides a run besides its bodies. Times and lengths are in the bodies' units.

    Attributes:
        until: The length of the run; negative for the past.
        every: The time between rows.
        system: `"nbody"`, `"planetary"` or `"regularized"`.
        method: A name in `METHODS`, or `"extrapolation"`.
        dt: The step; for `"regularized"`, the first step. With `tol`, the longest or `None`.
        softening: The Plummer length.
        relativity: Whether the heaviest body's first post-Newtonian term acts.
        inputs: The SHA-256 of the names and numbers that were read.
        ticks_per_row: The run can pause at this many even ticks from one row to the next.
        ticks_per_piece: How many ticks each stored piece spans.
        tol: The tolerance, or `None` for fixed steps.
        fallback_tol: The tolerance that takes over if the watch finds a picked `dt` too long.
        tree_tol: The relative error of the tree's forces, or `None` for the direct sum.
        collisions: `"stop"` or `"merge"`, or `None` where the bodies' radii have no effect.
        max_distance: The distance from the origin at which a body has escaped, or `None`.
        encounters: Whether close groups take their own steps. `tol` is then that of the energy.

    Examples:
        >>> js.io.run("solar-system", "1yr").settings.system
        'planetary'
    """

    until: float
    every: float
    system: str
    method: str
    dt: float | None
    softening: float
    relativity: bool
    inputs: str
    ticks_per_row: int
    ticks_per_piece: int
    tol: float | None = None
    fallback_tol: float | None = None
    tree_tol: float | None = None
    collisions: str | None = None
    max_distance: float | None = None
    encounters: bool = False


def row_count(until: float, every: float) -> int:
    """Rows stand at 0, every, 2 every and so on, and at the end."""
    return _intervals(until, every) + 1


def _intervals(until: float, interval: float) -> int:
    # An end within rounding of a whole number of intervals starts no new one.
    return max(1, math.ceil(abs(until) / interval * (1 - 1e-14)))


def last_tick(settings: Settings) -> int:
    """The number of the tick that stands for the end of the run."""
    return _intervals(settings.until, settings.every / settings.ticks_per_row)


def piece_count(settings: Settings) -> int:
    """How many pieces the finished run has."""
    return last_tick(settings) // settings.ticks_per_piece + 1


def piece_times(settings: Settings, index: int, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The times since the start that piece `index` runs to, and which of them are rows.

    Ticks before `first` and after the end are filled with repeats, as pieces of one shape are
    compiled only once.
    """
    per_row, per_piece, last = settings.ticks_per_row, settings.ticks_per_piece, last_tick(settings)
    ticks = index * per_piece + np.arange(per_piece)
    is_row = (ticks >= first) & np.where(ticks < last, ticks % per_row == 0, ticks == last)
    ticks = np.maximum(ticks, first)
    times = ticks / per_row * math.copysign(settings.every, settings.until) + 0.0
    return np.where(ticks < last, times, settings.until), is_row


ROWS = ("t", "x", "v", "energy")


class Piece(NamedTuple):
    """Some rows of a run, and then how the whole run stands after them."""

    t: np.ndarray
    x: np.ndarray
    v: np.ndarray
    energy: np.ndarray
    status: Status
    final: State  # from which it goes on; its `aux` maps key paths to arrays
    step_error: Any = math.nan
    fallback_t: float = math.nan
    fates: Fates | None = None

    def rows(self, chosen: np.ndarray | slice) -> "Piece":
        """The piece with only the chosen rows."""
        return self._replace(**{name: getattr(self, name)[chosen].copy() for name in ROWS})


def joined(pieces: Iterable[Piece]) -> Piece:
    """The pieces as one. Only the last one's ending is ever held."""
    columns = []
    for piece in pieces:
        columns.append(piece[: len(ROWS)])
    t, x, v, energy = map(np.concatenate, zip(*columns, strict=True))
    return piece._replace(t=t, x=x, v=v, energy=energy)


class Tally:
    """What is worth knowing of the pieces so far, in memory that does not grow."""

    def __init__(self, bodies: Table) -> None:
        self.end: Piece | None = None
        self.first_energy = math.nan
        self.largest_change = 0.0
        self.last = bodies.state
        masses, v = bodies.masses, bodies.state.v
        self._kinetic = float(masses @ ((v - masses @ v / masses.sum()) ** 2).sum(-1) / 2)

    def add(self, piece: Piece) -> Piece:
        """Take note of the next piece, and hand it on."""
        self.end = piece
        if len(piece.t):
            if math.isnan(self.first_energy):
                self.first_energy = float(piece.energy[0])
            change = np.abs(piece.energy - self.first_energy)
            self.largest_change = float(np.max(change, initial=self.largest_change))
            self.last = State(piece.x[-1], piece.v[-1], float(piece.t[-1]))
        return piece

    @property
    def energy_scale(self) -> float:
        """The energy's size, kept from vanishing where the bodies are only just unbound."""
        return max(abs(self.first_energy), self._kinetic / 10)


class Run:
    """The result of `io.run` or `io.load`.

    Attributes:
        bodies: The `Table` that the run started from.
        names: The bodies' names.
        units: The `Units` of all its numbers, or `None` where they have no physical scale.
        settings: Its `Settings`.
        status: A `Status`: `DONE` unless the motion could not be followed.
        finished: Whether the rows reach `settings.until`.
        last: The `State` in the last row.
        energy_scale: |E| at the start, or a tenth of the kinetic energy if that is more.
        energy_error: The largest change of the energy in any row, over `energy_scale`.
            It is NaN where only one body has mass, which leaves no energy to check.
        step_error: For each body, the largest estimated relative error of one step.
        fallback_t: The time from which `settings.fallback_tol` chose the steps, or NaN.
        fates: With `collisions` or `max_distance`, those of a `Solution`; or else `None`.

    Examples:
        >>> run = js.io.run("solar-system", "1yr", every=100)
        >>> run.solution.t.tolist(), run.solution.x.shape, run.energy_error < 1e-12
        ([0.0, 100.0, 200.0, 300.0, 365.25], (5, 9, 3), True)
    """

    bodies: Table
    names: tuple[str, ...]
    units: Units | None
    settings: Settings
    status: Status
    finished: bool
    last: State
    energy_scale: float
    energy_error: float
    step_error: np.ndarray
    fallback_t: float
    fates: Fates | None

    def __init__(
        self, bodies: Table, settings: Settings, pieces: Iterable[Piece], tally: Tally
    ) -> None:
        self.bodies = bodies
        self.names = bodies.names
        self.units = bodies.units
        self.settings = settings
        assert tally.end
        self.status, self.fallback_t = tally.end.status, tally.end.fallback_t
        self.fates = tally.end.fates
        self.step_error = np.broadcast_to(tally.end.step_error, bodies.masses.shape)
        self.last = tally.last
        self.finished = bool(tally.last.t == bodies.state.t + settings.until)
        self.energy_scale = tally.energy_scale
        has_energy = np.count_nonzero(bodies.masses) > 1 and self.energy_scale > 0
        self.energy_error = tally.largest_change / self.energy_scale if has_energy else math.nan
        self._pieces = pieces

    @functools.cached_property
    def _whole(self) -> Piece:
        pieces = self._pieces
        return pieces[0] if isinstance(pieces, list) and len(pieces) == 1 else joined(pieces)

    @property
    def solution(self) -> Solution:
        """All rows, as NumPy arrays. After `io.run` into a folder, they are read on first use."""
        t, x, v, *_ = whole = self._whole
        fields = {"final": whole.final.replace(aux=self.fates), "step_error": self.step_error}
        if self.fates:
            masses = np.array([self._inherited(self.bodies.masses, row) for row in x])
            fields |= {"fates": self.fates, "masses": masses}
        return Solution(t, x, v, np.ones(len(t), bool), self.status, **fields)

    def _inherited(self, amounts: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each body's mass or volume in the row `x`, with that of all that have merged into it."""
        if not self.fates or not (is_gone := np.isnan(x[:, 0])).any():
            return amounts
        host = np.where(is_gone & (self.fates.partner >= 0), self.fates.partner, np.arange(len(x)))
        for _ in range(len(x).bit_length()):
            host = host[host]
        return np.bincount(host, amounts, len(x)) * ~is_gone

    @property
    def energy(self) -> np.ndarray:
        """The total energy in each row, with what mergers and escapes have taken added back.

        It is in the frame of the centre of mass, or with `max_distance` in that of the input.
        """
        return self._whole.energy

    def __getattr__(self, name: str) -> NoReturn:
        remedy = f": its rows are in .solution.{name}" * (name in ("t", "x", "v", "masses"))
        raise AttributeError(f"a Run has no attribute {name!r}{remedy}")

    def __repr__(self) -> str:
        return (
            f"<Run of {len(self.names)} bodies to t = {self.last.t:g}, "
            f"energy error {self.energy_error:.1e}>"
        )
