"""A progress bar that a compiled run moves, by a call to the host at each time it visits."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.backends.host import tell_host
from jaxsplit.stepping.advance import in_groups
from jaxsplit.stepping.derivatives.adjoints import Adjoint
from jaxsplit.stepping.loop import LoopTask, Position
from jaxsplit.tracing import loops
from jaxsplit.trees import PyTree

_REPORTS = 100
_WAYPOINT_BYTES = 2**28
_bars: dict[int, Any] = {}
_numbers = itertools.count()
_one_at_a_time = threading.Lock()  # each device reports from a thread of its own


@contextlib.contextmanager
def bar_number(wanted: bool) -> Iterator[Any]:
    """A number for a new bar, or `None`. It is data, so a new bar compiles nothing again."""
    if not wanted:
        yield None
        return
    number = next(_numbers)
    try:
        yield np.int32(number)
    finally:
        jax.effects_barrier()
        if number in _bars:
            _bars.pop(number).close()


def with_waypoints(ts: jax.Array, t: Any, row_bytes: int) -> jax.Array:
    """`ts`, followed by times along the way that are visited only to report from."""
    count = min(_REPORTS, _WAYPOINT_BYTES // max(row_bytes, 1))
    low, high = jnp.minimum(ts.min(), t), jnp.maximum(ts.max(), t)
    fractions = (jnp.arange(count, dtype=ts.dtype) + 0.5) / max(count, 1)
    return jnp.concatenate([ts, jax.lax.stop_gradient(low + (high - low) * fractions)])


def reporting(
    bar: Any, wanted: int, task: LoopTask, start: Position, adjoint: Adjoint
) -> tuple[Position, PyTree]:
    """`advance`, with a report at each target. Those after the `wanted` rows cost no side step."""
    targets = task.targets._replace(is_waypoint=task.targets.row >= wanted)
    return in_groups(task._replace(targets=targets), start, adjoint, functools.partial(report, bar))


def report(bar: Any, visit: Any, visits: int) -> None:
    """Tell the host of this visit, if it moves the bar."""
    before, after = (jnp.floor(n * (_REPORTS / visits) + 1e-3) for n in (visit, visit + 1))
    loops.cond(after > before, lambda: tell_host(_show, bar, after), lambda: None)


def _show(number: Any, done: Any) -> None:
    from tqdm.auto import tqdm

    number, done = int(number), int(done)
    with _one_at_a_time:
        if number not in _bars:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            _bars[number] = tqdm(total=_REPORTS, desc="integrating", bar_format=layout)
        bar = _bars[number]
        bar.update(max(0, done - bar.n))
        if done >= _REPORTS:
            bar.close()
