"""A user's function and its arguments, as a pytree whose leaves are their numbers."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import lists_as_arrays
from jaxsplit.tracing.captured import captured_numbers
from jaxsplit.trees import PyTree, pytree, shapes, static


@jax.tree_util.register_static
class _Fixed:
    """A function, string or flag. A program is compiled for each distinct one."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            identity = (type(value), value)
        except TypeError:
            identity = (type(value), id(value))
        self._key = (identity, captured_numbers(value))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Fixed) and self._key == other._key)

    def __repr__(self) -> str:
        return getattr(self.value, "__name__", repr(self.value))


def _wrap(leaf: Any) -> Any:
    if isinstance(leaf, float):
        return np.float64(leaf)  # Python's and NumPy's floats would otherwise compile apart
    is_number = isinstance(leaf, numbers.Number | np.ndarray | jax.Array)
    return leaf if is_number and not isinstance(leaf, bool) else _Fixed(leaf)


def _dataclasses_in(tree: PyTree) -> tuple[type, ...]:
    """The classes of the user's dataclasses, which JAX does not tell apart by itself."""
    found = []

    def visit(node: Any) -> bool:
        if dataclasses.is_dataclass(node):
            found.append(type(node))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return tuple(found)


def _unwrapped(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: node.value if isinstance(node, _Fixed) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Fixed | Function),
    )


@pytree
class Function:
    """Calls `callee(*inputs, *args)`.

    Systems hold every function of the user's in one of these. The propagator finds them there
    and sets `rewrite`, which is how they come to accept complex inputs.
    """

    callee: Any
    args: tuple[Any, ...]
    usage: str = static()
    classes: tuple[type, ...] = static(default=())
    rewrite: Callable[[Callable[..., Any]], Callable[..., Any]] | None = static(default=None)

    @classmethod
    def of(cls, usage: str, callee: Callable[..., Any], *args: Any) -> "Function":
        """Wrap `callee`; `usage`, such as `"f(t, x, *args)"`, is how messages describe it."""
        if not callable(callee):
            raise TypeError(
                f"{usage.partition('(')[0]} must be a function {usage}, not {type(callee).__name__}"
            )
        callee, args = jax.tree.map(_wrap, (callee, lists_as_arrays(args)))
        return cls(callee, args, usage, _dataclasses_in((callee, args)))

    def __call__(self, *inputs: Any) -> Any:
        return (self._call if self.rewrite is None else self.rewrite(self._call))(*inputs)

    def like(self, template: PyTree, *inputs: Any) -> PyTree:
        """Call it, and insist on a result with the structure, shapes and type of `template`."""
        result = self(*inputs)
        if isinstance(template, jax.Array | np.ndarray) and isinstance(result, tuple | list):
            result = jnp.asarray(result)
        if shapes(result) != shapes(template):
            got = "None" if result is None else f"shape {shapes(result)}"
            raise ValueError(
                f"{self.usage} returned {got}, but the shape must be {shapes(template)}: "
                "return one value for each entry, with jnp.broadcast_to where they are all alike"
            )
        return jax.tree.map(self._cast, result, template)

    def _cast(self, value: Any, template: Any) -> jax.Array:
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(template):
            raise ValueError(
                f"{self.usage} returned complex numbers for a real state: "
                "return the real part, or start from a complex state"
            )
        return jnp.asarray(value, jnp.result_type(template))

    def _call(self, *inputs: Any) -> Any:
        callee, args = _unwrapped((self.callee, self.args))
        try:
            return lists_as_arrays(callee(*inputs, *args))
        except jax.errors.JAXTypeError as error:
            error.add_note(
                f"jaxsplit compiles {self.usage}: write it with jax.numpy in place of numpy or "
                "math, and with jnp.where in place of if"
            )
            raise
        except (TypeError, ValueError) as error:
            self._check_signature(callee, (*inputs, *args))
            if not hasattr(error, "__notes__") and not str(error).startswith(self.usage):
                error.add_note(_how_it_was_called(self.usage, inputs, args))
            raise

    def _check_signature(self, callee: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            signature = inspect.signature(callee)
        except ValueError:
            return
        try:
            signature.bind(*arguments)
        except TypeError:
            raise TypeError(
                f"{getattr(callee, '__name__', 'the function')}{signature} has the wrong "
                f"signature: it is called as {self.usage}, here with {len(arguments)} "
                "argument(s). Accept each of them, even one that is not used, and pass "
                "parameters after the function"
            ) from None


def _how_it_was_called(usage: str, inputs: tuple[Any, ...], args: tuple[Any, ...]) -> str:
    def described(values: Any) -> Any:
        return jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), list(values))

    note = f"jaxsplit called {usage} with inputs of shapes {described(inputs)}"
    if any(isinstance(value, tuple) for value in inputs):
        return f"{note}. A tuple in a State is a pytree: for a vector, give a list or an array"
    if any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(args)):
        hint = "in integrate_batch, a parameter for each orbit needs in_axes=(0, 0, None)"
        return f"{note} and args of shapes {described(args)}; {hint}"
    return note


def rewritten(tree: PyTree, rewrite: Callable[[Callable[..., Any]], Callable[..., Any]]) -> PyTree:
    """`tree` with each outermost `Function` in it set to run through `rewrite`."""
    return jax.tree.map(
        lambda node: (
            dataclasses.replace(node, rewrite=rewrite) if isinstance(node, Function) else node
        ),
        tree,
        is_leaf=lambda node: isinstance(node, Function),
    )
