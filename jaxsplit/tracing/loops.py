"""The loops that the stepping code uses, made to pass `shard_map`'s check on their carries."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching

from jaxsplit.tracing.compiling import IS_OLD_JAX
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.trees import PyTree, select


class Form(NamedTuple):
    """How the back end that is tracing a loop wants it.

    Attributes:
        is_native: Whether it is for one orbit of native code, where a branch costs next to nothing.
        interruptible: A `while_loop` that Ctrl-C can end, if a plain one is not that.
        is_alone: Whether native code has no other orbit, and so leaves its vectors empty.
    """

    is_native: bool = False
    interruptible: Callable[..., PyTree] | None = None
    is_alone: bool = False


_form = contextvars.ContextVar("form", default=Form())  # noqa: B039
# It marks the test of a loop of steps, and is only ever traced for native code.
_steps_p = Primitive("jaxsplit_steps")
_steps_p.def_abstract_eval(lambda test: test)
batching.defvectorized(_steps_p)


@contextlib.contextmanager
def in_form(form: Form) -> Iterator[None]:
    """Trace loops in this form."""
    token = _form.set(form)
    try:
        yield
    finally:
        _form.reset(token)


def has_idle_lanes() -> bool:
    """Whether work on a last axis of four costs little more than on one number."""
    return _form.get().is_alone


def varying(tree: PyTree) -> PyTree:
    """Inside a `shard_map`, mark every leaf as differing between devices. Elsewhere, do nothing."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def scan(body: Callable[..., Any], carry: PyTree, rows: PyTree, **options: Any) -> Any:
    """`lax.scan`."""

    def turn(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        carry, output = body(carry, row)
        return varying(carry), output

    return lax.scan(turn, varying(carry), rows, **options)


def while_loop(goes_on: Callable[..., Any], body: Callable[..., Any], carry: PyTree) -> Any:
    """`lax.while_loop`."""
    return lax.while_loop(goes_on, lambda carry: varying(body(carry)), varying(carry))


def cond(condition: Any, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> Any:
    """`lax.cond`."""
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def repeat(goes_on: Callable[..., Any], body: Callable[..., Any], carry: PyTree, block: int) -> Any:
    """`while_loop`, asking whether to go on only after each `block` of turns.

    A GPU waits for the host on every turn of a loop of unknown length, but not within a block.
    So `body` must leave a finished carry as it is.
    """

    def whole_block(carry: PyTree) -> PyTree:
        return scan(lambda c, _: (body(c), None), carry, None, length=block)[0]

    return while_loop(goes_on, body if block == 1 else whole_block, carry)


def steps(
    goes_on: Callable[..., Any],
    body: Callable[..., Any],
    carry: PyTree,
    block: int,
    is_main: bool = False,
) -> Any:
    """`repeat`, for a loop that takes a step on each turn. Native code has its lanes in these.

    The run itself `is_main`, and not a search or a replay within it. Ctrl-C must be able to end it.
    """
    form = _form.get()
    if form.is_native:
        return while_loop(lambda carry: _steps_p.bind(goes_on(carry)), body, carry)
    if is_main and form.interruptible:
        return form.interruptible(goes_on, body, carry)
    return repeat(goes_on, body, carry, block)


def is_loop_of_steps(eqn: JaxprEqn) -> bool:
    """Whether `steps` made this `while`."""
    return any(inner.primitive is _steps_p for inner in eqn.params["cond_jaxpr"].jaxpr.eqns)


def rarely(condition: Any, if_true: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`select(condition, if_true(), otherwise)`. Native code skips what no lane needs."""
    if _form.get().is_native and not jax.typeof(condition).shape:
        return cond(condition, lambda: select(True, if_true(), otherwise), lambda: otherwise)
    return select(condition, if_true(), otherwise)


def computed_once(tree: PyTree) -> PyTree:
    """`tree`, held in memory. XLA would otherwise compute it again for each array that reads it."""
    # jax 0.10 drops a plain barrier too soon, and would repeat a step's control 18 times.
    return jax.tree.map(stored, tree) if IS_OLD_JAX else lax.optimization_barrier(tree)
