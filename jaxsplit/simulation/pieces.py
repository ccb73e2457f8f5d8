"""Computing what a run still lacks, into a folder or into memory."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxsplit.files.folder import Folder, discard_drafts, discard_pieces
from jaxsplit.files.records import (
    Piece,
    Run,
    Settings,
    Tally,
    joined,
    last_tick,
    piece_count,
    piece_times,
)
from jaxsplit.files.tables import Table
from jaxsplit.simulation import messages
from jaxsplit.simulation.motion import Motion


@dataclasses.dataclass(frozen=True)
class PieceRunner:
    """A run that is ready to start."""

    bodies: Table
    settings: Settings
    motion: Motion
    progress: bool
    report: Callable[[str], None]

    def into_folder(self, path: Path, before: Settings | None) -> Run:
        """Run into `path`, keeping what it holds of a run with the settings `before`."""
        folder, tally = Folder(path, self.bodies, self.settings), Tally(self.bodies)
        done = 0
        if before is None:
            discard_pieces(path)
        else:
            for index in range(folder.unbroken_count()):
                if piece := folder.read(index):
                    if not self._is_as_planned(piece, index):
                        break
                    tally.add(piece)
                    done = index + 1
            folder.release(done - 3)
            self._report_resuming(tally)
        discard_drafts(path)
        if before != self.settings:
            folder.write_start()
        for index, piece in enumerate(
            self._computing(done * self.settings.ticks_per_piece, tally), done
        ):
            folder.write(index, piece)
            folder.release(index - 2)  # a longer run computes the last piece again
        return Run(self.bodies, self.settings, folder, tally)

    def in_memory(self, stored: Run | None) -> Run:
        """Run from the start, or from the end of `stored`."""
        tally, pieces, tick = Tally(self.bodies), [], 0
        if stored and (stored.status or (stored.finished and stored.settings == self.settings)):
            return stored
        if stored:
            whole, before = stored._whole, stored.settings
            rows = len(whole.t) - stored.finished  # the old end need not be a row of the new run
            if not stored.finished or rows != -(-last_tick(before) // before.ticks_per_row):
                raise ValueError("this .npz holds only part of a run: resume its folder instead")
            pieces.append(tally.add(whole.rows(slice(rows))))
            tick = last_tick(before)
            self._report_resuming(tally)
        whole = joined(itertools.chain(pieces, self._computing(tick, tally)))
        return Run(self.bodies, self.settings, [whole], tally)

    def _is_as_planned(self, piece: Piece, index: int) -> bool:
        """False for the piece that ended a shorter run, as it ends on other rows."""
        elapsed, is_row = piece_times(self.settings, index)
        return not piece.status and np.array_equal(piece.t, self.bodies.state.t + elapsed[is_row])

    def _report_resuming(self, tally: Tally) -> None:
        t = tally.end.final.t if tally.end else self.bodies.state.t
        self.report(f"{'resuming':<10}at t = {messages.time(t, self.bodies.units)}")

    def _computing(self, tick: int, tally: Tally) -> Iterator[Piece]:
        pieces: Iterable[Piece] = self.motion.pieces(tick, tally.end if tick else None)
        if self.progress:
            from tqdm import tqdm

            pieces = tqdm(
                pieces,
                total=piece_count(self.settings),
                initial=tick // self.settings.ticks_per_piece,
                leave=False,
                bar_format="{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left",
            )
        yield from map(tally.add, pieces)
