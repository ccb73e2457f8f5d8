"""Computing what a run still lacks, into a folder or into memory."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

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
            count = folder.unbroken_count()
            while done < count and self._is_as_planned(piece := folder.read(done), done):
                tally.add(piece)
                done += 1
            self._report_resuming(tally)
        discard_drafts(path)
        if before != self.settings:
            folder.write_start()
        for index, piece in enumerate(
            self._computing(done * self.settings.ticks_per_piece, tally), done
        ):
            folder.write(index, piece)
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
        # Of the restart points, only the last is kept.
        for piece in self._computing(tick, tally):
            if pieces:
                pieces[-1] = pieces[-1]._replace(final=piece.final)
            if pieces and not len(pieces[-1].t):
                pieces.pop()
            pieces.append(piece)
        return Run(self.bodies, self.settings, [joined(pieces)], tally)

    def _is_as_planned(self, piece: Piece, index: int) -> bool:
        """False for the piece that ended a shorter run, as it ends on other rows."""
        elapsed, is_row = piece_times(self.settings, index)
        return not piece.status and np.array_equal(piece.t, self.bodies.state.t + elapsed[is_row])

    def _report_resuming(self, tally: Tally) -> None:
        self.report(f"{'resuming':<10}at t = {messages.time(tally.final.t, self.bodies.units)}")

    def _computing(self, tick: int, tally: Tally) -> Iterator[Piece]:
        with tqdm(
            total=piece_count(self.settings),
            initial=tick // self.settings.ticks_per_piece,
            disable=not self.progress,
            leave=False,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left",
        ) as bar:
            for piece in self.motion.pieces(tick, tally.final if tick else None):
                yield tally.add(piece)
                bar.update()
