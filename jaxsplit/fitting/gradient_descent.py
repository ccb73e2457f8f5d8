"""A compiled loop around any optax optimizer."""

import functools
import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxsplit.fitting.layout import flatten
from jaxsplit.fitting.model import FlatModel, weighted_residuals
from jaxsplit.fitting.problem import Point, Problem
from jaxsplit.tracing.compiling import compiled_for

# The loop returns to Python about this often, for the progress bar and for Ctrl-C.
_SECONDS_PER_CALL = 0.2
_MANY = 30


class _Objective(NamedTuple):
    """Half of χ² over its first value, as a function of scaled, unbounded parameters."""

    model: FlatModel
    data: Any
    weights: Any
    scale: Any
    lower: Any
    upper: Any
    margin: Any

    def parameters(self, u: jax.Array) -> jax.Array:
        """The identity away from the bounds, and a parabola that turns back at each of them.

        Clipping would leave a kink, on which a line search fails.
        """
        width = jnp.where(self.margin > 0, self.margin, 1)

        def lift(depth: jax.Array) -> jax.Array:
            depth = jnp.maximum(depth + self.margin, 0)
            return jnp.where(depth < 4 * width, depth**2 / (4 * width), 2 * depth - 4 * width)

        inside = u + lift(self.lower - u) - lift(u - self.upper)
        return self.scale * jnp.clip(inside, self.lower, self.upper)

    def loss(self, u: Any) -> jax.Array:
        value = self.model(self.parameters(ravel_pytree(u)[0]))
        residuals = weighted_residuals(value, self.data, self.weights)
        return 0.5 * jnp.sum(residuals**2, dtype=self.scale.dtype)


class _Loop(NamedTuple):
    trial: Any
    accepted: Any
    retreating: Any
    state: Any
    best: Any
    best_loss: Any
    steps: Any
    last_gain: Any


def _searches_lines(state: Any) -> bool:
    """A line search leaves the value of its last point in the state, and the gradient or None."""
    found = optax.tree_utils.tree_get_all_with_path
    return len(found(state, "value")) == len(found(state, "grad")) == 1


def _fast(params: Any) -> Any:
    """`lookahead` keeps two sets of parameters, and takes its gradients at the fast one."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def _update(objective: _Objective, optimizer: Any, loop: _Loop, loss: Any, grad: Any) -> Any:
    """The optimizer's step, given whichever of optax's extra arguments it takes."""
    extras = {"value": loss, "grad": grad, "value_fn": objective.loss}
    if not _searches_lines(loop.state):  # A line search refuses any others.
        extras |= {"obj_fn": objective.loss, "grad_fn": lambda u, _: jax.grad(objective.loss)(u)}
    taken = inspect.signature(optimizer.update).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in taken.values()):
        extras = {name: extra for name, extra in extras.items() if name in taken}
    return optimizer.update(grad, loop.state, loop.trial, **extras)


def _step(objective: _Objective, optimizer: Any, loop: _Loop) -> _Loop:
    def evaluate() -> tuple[jax.Array, Any]:
        return jax.value_and_grad(objective.loss)(_fast(loop.trial))

    if _searches_lines(loop.state) and optax.tree_utils.tree_get(loop.state, "grad") is not None:
        kept = [optax.tree_utils.tree_get(loop.state, name) for name in ("value", "grad")]
        known = jnp.isfinite(kept[0]) & ~loop.retreating
        loss, grad = jax.lax.cond(
            known, lambda: (kept[0].astype(loop.best_loss.dtype), kept[1]), evaluate
        )
    else:
        loss, grad = evaluate()
    finite = jnp.isfinite(loss) & jnp.isfinite(ravel_pytree(grad)[0]).all()

    def advance() -> tuple[Any, Any, Any]:
        updates, state = _update(objective, optimizer, loop, loss, grad)
        return optax.apply_updates(loop.trial, updates), loop.trial, state

    def retreat() -> tuple[Any, Any, Any]:
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, loop.trial, loop.accepted)
        return halfway, loop.accepted, loop.state

    trial, accepted, state = jax.lax.cond(finite, advance, retreat)
    better = finite & (loss < loop.best_loss)
    gained = finite & (loss < loop.best_loss * (1 - 16 * jnp.finfo(loss.dtype).eps))
    return _Loop(
        trial,
        accepted,
        ~finite,
        state,
        jnp.where(better, objective.parameters(ravel_pytree(_fast(loop.trial))[0]), loop.best),
        jnp.where(better, loss, loop.best_loss),
        loop.steps + 1,
        jnp.where(gained, loop.steps + 1, loop.last_gain),
    )


@compiled_for(0)
def _initial_state(optimizer: Any, u: Any) -> Any:
    # Weak types would turn strong in the first step, and compile the loop a second time.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(u))


@compiled_for(0)
def _run(optimizer: Any, objective: _Objective, loop: _Loop, stop: int, patience: int) -> _Loop:
    return jax.lax.while_loop(
        lambda loop: (loop.steps < stop) & (loop.steps - loop.last_gain < patience),
        functools.partial(_step, objective, optimizer),
        loop,
    )


def _scales(problem: Problem, start: Point, searches_lines: bool) -> np.ndarray:
    """For each parameter, the change that would move the model by its whole misfit."""
    with np.errstate(divide="ignore"):
        scale = np.sqrt(start.chi2) / start.sensitivity
    # A weak parameter must not outgrow the array it is in, if no line search checks its steps or
    # if it is one of many like it, such as a network's weights.
    leaves = [leaf for leaf in problem.layout.pieces(start.x) if leaf.size]
    size = flatten([np.full(leaf.shape, np.sqrt(np.mean(leaf**2))) for leaf in leaves])
    capped = (not searches_lines or start.x.size > _MANY) & (start.x != 0) & (start.sensitivity > 0)
    scale = np.where(capped, np.minimum(scale, size), scale)
    scale = np.where(np.isfinite(scale), scale, np.where(start.x == 0, 1.0, abs(start.x)))
    scale = np.where(problem.free, np.minimum(scale, problem.upper - problem.lower), scale)
    return 2.0 ** np.round(np.log2(scale))  # Powers of two scale without rounding.


def _unbounded(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: Any) -> np.ndarray:
    """Invert `_Objective.parameters`, stopping just short of a bound, where the slope is zero."""

    def shift(room: np.ndarray) -> np.ndarray:
        room = np.clip(room, 1e-4 * margin, margin)
        return (np.sqrt(margin) - np.sqrt(room)) ** 2

    return x - shift(x - lower) + shift(upper - x)


def descend(
    optimizer: Any,
    problem: Problem,
    start: Point,
    budget: int,
    report: Callable[[int, float], None],
) -> tuple[np.ndarray, int]:
    """Go downhill from `start`. Returns the best parameters and the number of steps tried."""
    # Some optimizers work only in JAX's default precision, and some only on arrays.
    dtype = jax.dtypes.canonicalize_dtype(float)

    def params_of(flat: np.ndarray) -> Any:
        pieces = (np.atleast_1d(piece).astype(dtype) for piece in problem.layout.pieces(flat))
        params = problem.layout.structure.unflatten(pieces)
        looks_ahead = getattr(optimizer.init, "__qualname__", "").startswith("lookahead.")
        return optax.LookaheadParams.init_synced(params) if looks_ahead else params

    searches_lines = _searches_lines(_initial_state(optimizer, params_of(start.x)))
    scale = _scales(problem, start, searches_lines)
    lower, upper = problem.lower / scale, problem.upper / scale
    margin = np.minimum(0.05, (upper - lower) / 4)
    arrays = (problem.data, problem.weights / np.sqrt(start.chi2), scale, lower, upper, margin)
    objective = _Objective(problem.model, *jax.device_put([a.astype(dtype) for a in arrays]))
    u = params_of(_unbounded(start.x / scale, lower, upper, margin))
    loss = np.asarray(0.5, dtype)
    zero = np.int32(0)
    loop = _Loop(
        u, u, np.False_, _initial_state(optimizer, u), start.x.astype(dtype), loss, zero, zero
    )
    loop = jax.device_put(loop)
    patience = 10 if searches_lines else max(100, budget // 5)
    steps, stride = 0, 1
    while steps < budget and steps - int(loop.last_gain) < patience:
        began = time.perf_counter()
        loop = _run(optimizer, objective, loop, min(steps + stride, budget), patience)
        report(int(loop.steps) - steps, 2 * float(loop.best_loss) * start.chi2)
        steps = int(loop.steps)
        stride *= 2 if time.perf_counter() - began < _SECONDS_PER_CALL / 2 else 1
    return np.clip(np.asarray(loop.best, float), problem.lower, problem.upper), steps
