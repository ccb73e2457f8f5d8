"""Let Ctrl-C stop compiled code, which Python's own handling of signals cannot reach.

While a run is waited for, the signal also sets a flag. Native loops read that on every turn, and
XLA's between rounds of turns.
"""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.backends.native.runtime import POLL, Runtime, runtime
from jaxsplit.backends.scalar.statements import Unsupported
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import is_on_cpu
from jaxsplit.trees import PyTree

# A device that stopped alone would leave the others waiting for its data, until XLA ended the
# process. So among several, Ctrl-C is heeded only within a `shard_map` over one of these axes.
ORBITS_AXIS = "jaxsplit_orbits"
"""That of devices which exchange nothing until their program has ended."""
BODIES_AXIS = "jaxsplit_bodies"
"""That of devices which share one system's bodies. They agree on the round in which they stop."""

_handler_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def _runtime_if_any() -> Runtime | None:
    try:
        return runtime()
    except Unsupported:
        return None


def interruptibly(run: Callable[[], PyTree]) -> PyTree:
    """The results of `run()`, once they are ready; or `KeyboardInterrupt`."""
    # A program that handles the signal in its own way may not want its run to end.
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    started = _runtime_if_any() if is_on_cpu() else None
    if started is None or not (is_usual and is_main):
        return run()
    if (pythons := _handler_of(signal.SIGINT)) == started.on_interrupt:
        return run()
    started.settings.python_handler, results = pythons, None
    try:
        _set_handler(signal.SIGINT, started.on_interrupt)
        results = run()
        _wait_for(results)
        return results
    except BaseException:
        if not started.settings.interrupted:
            raise
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            _wait_for(results)  # the flag must stand until the run has seen it
        raise KeyboardInterrupt from None
    finally:
        try:
            _set_handler(signal.SIGINT, pythons)
        finally:
            started.settings.interrupted = 0


def _wait_for(results: PyTree) -> None:
    """They come from one program, so one of them will do."""
    for leaf in jax.tree.leaves(results):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            leaf.block_until_ready()
            return


def in_rounds(goes_on: Callable[..., Any], body: Callable[..., Any], carry: PyTree) -> PyTree:
    """`while_loop` for XLA on a CPU, which looks at the flag about every 64 ms."""
    if _runtime_if_any() is None:
        return loops.while_loop(goes_on, body, carry)
    poll = jax.ffi.ffi_call(POLL, jax.ShapeDtypeStruct((2,), "int32"))

    def turn(state: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        return state[0] - 1, body(state[1])

    def one_round(state: tuple[Any, Any, PyTree]) -> tuple[Any, Any, PyTree]:
        _, plan, carry = state
        plan = poll(plan)
        if BODIES_AXIS in jax.sharding.get_abstract_mesh().manual_axes:
            plan = plan.at[0].set(lax.pmin(plan[0], BODIES_AXIS))
        left, carry = loops.while_loop(lambda s: (s[0] > 0) & goes_on(s[1]), turn, (plan[0], carry))
        return left == 0, plan, carry

    first = np.True_, jnp.array([1, 0], "int32"), carry
    return loops.while_loop(lambda state: state[0], one_round, first)[2]
