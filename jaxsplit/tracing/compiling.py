"""Compile an entry point, under the settings that the library's own code needs."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace

IS_OLD_JAX = jax.__version_info__ < (0, 11)
MOST_PROGRAMS = 128
"""When an entry point has so many, all are dropped. One that is still in use compiles once more."""

# The user's rules for promoting dtypes and ranks, while `own_settings` has set them aside.
_set_aside: contextvars.ContextVar[Any] = contextvars.ContextVar("set_aside", default=None)
_outermost_args: contextvars.ContextVar[Any] = contextvars.ContextVar("outermost_args")
# Its value is part of the key of each of JAX's caches.
_cache_key = jax.make_user_context(0)
_unused_keys = itertools.count(1)


def is_outermost() -> bool:
    """Whether no JAX transformation is under way, so that results can be read at once."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def matmul_precision() -> str:
    """The user's choice, or else the highest: a GPU or TPU would round float32 further."""
    return jax.config.jax_default_matmul_precision or "highest"


def _users_promotion() -> Any:
    config: Any = jax.config
    return _set_aside.get() or (config.jax_numpy_dtype_promotion, config.jax_numpy_rank_promotion)


@contextlib.contextmanager
def _settings(dtypes: Any, ranks: Any, set_aside: Any) -> Iterator[None]:
    token = _set_aside.set(set_aside)
    try:
        with (
            jax.numpy_dtype_promotion(dtypes),
            jax.numpy_rank_promotion(ranks),
            jax.default_matmul_precision(matmul_precision()),
        ):
            yield
    finally:
        _set_aside.reset(token)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """NumPy's usual promotion, and matrix products in full precision. Also a decorator.

    `compiled` applies it. Rules that JAX runs later, as for derivatives, need it themselves.
    """
    with _settings("standard", "allow", _users_promotion()):
        yield


def users_settings() -> contextlib.AbstractContextManager[None]:
    """The user's own rules of promotion again, for tracing one of their functions."""
    return _settings(*_users_promotion(), None)  # type: ignore[call-arg]


def nothing_cached() -> contextlib.AbstractContextManager[None]:
    """Within this, JAX traces every function again, except those made by `compiled`."""
    return _cache_key(next(_unused_keys))


def compiled(
    function: Callable[..., Any],
    static_argnums: Any = (),
    check: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`jax.jit` under `own_settings`.

    If an outermost call is about to compile, `check` sees its numbers first, and may refuse them.
    """
    function = own_settings()(function)
    programs = _Programs(function, static_argnums, check)

    def call(*args: Any) -> Any:
        nonlocal programs
        if programs.count >= MOST_PROGRAMS:
            programs = _Programs(function, static_argnums, check)
        if is_outermost():
            token = _outermost_args.set(args)
            try:
                return programs.outermost(*args)
            finally:
                _outermost_args.reset(token)
        if jax.config.jax_check_tracer_leaks:
            # JAX's caches would keep the arguments, and so a tracer that a force closes over.
            return _uncached(function, args, np.ravel(static_argnums).tolist())
        with _cache_key(0):
            return programs.within_trace(*args)

    return call


class _Programs:
    """JAX keeps what it has compiled of a function for as long as the function lives."""

    def __init__(
        self, function: Callable[..., Any], static_argnums: Any, check: Callable[..., Any] | None
    ) -> None:
        traces: list[None] = []

        @functools.wraps(function)
        def counted(*args: Any) -> Any:
            traces.append(None)
            return function(*args)

        @functools.wraps(function)
        def checked(*args: Any) -> Any:
            result = counted(*args)
            check(*_outermost_args.get())  # type: ignore[misc]
            return result

        self._traces = traces
        self.within_trace = jax.jit(counted, static_argnums=static_argnums)
        self.outermost = (
            jax.jit(checked, static_argnums=static_argnums) if check else self.within_trace
        )

    @property
    def count(self) -> int:
        return len(self._traces)


def compiled_for(*static_argnums: int, **options: Any) -> Callable[..., Callable[..., Any]]:
    """`compiled` as a decorator, for each value of these arguments."""
    return functools.partial(compiled, static_argnums=static_argnums, **options)


def _uncached(function: Callable[..., Any], args: tuple[Any, ...], static: list[int]) -> Any:
    leaves, structure = jax.tree.flatten([None if i in static else a for i, a in enumerate(args)])

    def on_leaves(leaves: list[Any]) -> Any:
        traced = structure.unflatten(leaves)
        return function(*(args[i] if i in static else a for i, a in enumerate(traced)))

    return jax.jit(on_leaves)(leaves)


def is_on_cpu() -> bool:
    """Whether a program that is traced now will run on a CPU, unless its inputs are elsewhere.

    Only its speed may depend on that. What can wait until it is lowered asks for the platform then.
    """
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
