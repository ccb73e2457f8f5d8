"""A user's function and its arguments, as a pytree whose leaves are their numbers."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.arrays import as_arrays
from jaxsplit.tracing.reading import Reading
from jaxsplit.trees import PyTree, shapes

Rewrite = Callable[[Callable[..., Any]], Callable[..., Any]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """Calls `callee(*inputs, *args)`, as it was when first traced for inputs of that type.

    Systems hold every function of the user's in one of these. Two have equal tree structures when
    they trace to the same programs, and so they share compiled code.

    Attributes:
        numbers: The arrays in `callee` and `args`.
        names: What messages call each of them.
        wrappers: The library's functions around it, the outermost last: see `wrapped`.
        rewrite: Set by the propagator; it is how a function comes to accept complex inputs.
    """

    reading: Reading
    numbers: tuple[Any, ...]
    names: tuple[str, ...]
    wrappers: tuple[Callable[..., Any], ...] = ()
    rewrite: Rewrite | None = None

    @classmethod
    def of(cls, usage: str, callee: Callable[..., Any], *args: Any) -> "Function":
        """Wrap `callee`; `usage`, such as `"f(t, x, *args)"`, is how messages describe it."""
        if not callable(callee):
            raise TypeError(
                f"{usage.partition('(')[0]} must be a function {usage}, not {type(callee).__name__}"
            )
        args = tuple(
            # A whole table stays one, to be read by the names of its columns.
            arg if hasattr(arg, "columns") else as_arrays(arg, f"an argument of {usage}")
            for arg in args
        )
        leaves, structure = jax.tree.flatten_with_path((callee, args))
        numbers, fixed = {}, {}
        for place, (path, leaf) in enumerate(leaves):
            if isinstance(leaf, bool) or not isinstance(leaf, Number | np.ndarray | jax.Array):
                fixed[place] = leaf
            else:
                name = ("callee", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
                numbers[place] = name, as_arrays(leaf, name) if path[0].idx == 0 else leaf
        names = tuple(name for name, _ in numbers.values())
        # Python's and NumPy's floats would otherwise compile apart.
        values = tuple(np.float64(a) if isinstance(a, float) else a for _, a in numbers.values())
        reading = Reading(usage, _call, structure, fixed, (_code_of(callee), names))
        return cls(reading, values, names)

    @property
    def usage(self) -> str:
        """How messages describe the function."""
        return self.reading.usage

    @property
    def callee(self) -> Any:
        """The user's function."""
        return self.reading.filled(self.numbers)[0]

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's parameters."""
        return self.reading.filled(self.numbers)[1]

    def wrapped(self, wrapper: Callable[..., Any]) -> "Function":
        """The function `wrapper(*inputs, self)`. The wrapper must read no variables."""
        return dataclasses.replace(self, wrappers=(*self.wrappers, wrapper))

    def wrapped_within(self, wrapper: Callable[..., Any]) -> "Function":
        """The same, next to the user's function. It may read variables of the present trace."""
        return dataclasses.replace(self, wrappers=(wrapper, *self.wrappers))

    def __call__(self, *inputs: Any) -> Any:
        if self.rewrite is not None:
            return self.rewrite(dataclasses.replace(self, rewrite=None))(*inputs)
        if self.wrappers:
            inner = dataclasses.replace(self, wrappers=self.wrappers[:-1])
            return self.wrappers[-1](*inputs, inner)
        return self.reading(self.numbers, inputs)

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

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced programs stay behind: a copy reads the function anew.
        return _rebuilt, (self.usage, self.callee, self.args, self.wrappers)

    def __repr__(self) -> str:
        name = getattr(self.callee, "__name__", None) or repr(self.callee)
        return f"Function({', '.join([name, *map(repr, self.args)])})"


def _rebuilt(usage: str, callee: Any, args: tuple[Any, ...], wrappers: Any) -> Function:
    return dataclasses.replace(Function.of(usage, callee, *args), wrappers=wrappers)


def _code_of(callee: Any) -> Hashable:
    """The same for a function that is defined again, as when a notebook's cell is run again."""
    while isinstance(callee, functools.partial):
        callee = callee.func
    code = getattr(inspect.unwrap(callee), "__code__", None)
    return type(callee).__qualname__ if code is None else (code.co_code, code.co_names)


def _flatten(function: Function) -> tuple[Any, Any]:
    static = function.reading.membership(), function.names, function.wrappers, function.rewrite
    return function.numbers, static


def _flatten_with_keys(function: Function) -> tuple[Any, Any]:
    keys = map(jax.tree_util.GetAttrKey, function.names)
    return list(zip(keys, function.numbers, strict=True)), _flatten(function)[1]


def _unflatten(static: Any, numbers: Any) -> Function:
    membership, *rest = static
    return Function(membership.reading, tuple(numbers), *rest)


jax.tree_util.register_pytree_with_keys(Function, _flatten_with_keys, _unflatten, _flatten)


def _call(usage: str, callee: Any, inputs: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
    try:
        return as_arrays(callee(*inputs, *args), f"the result of {usage}")
    except jax.errors.JAXTypeError as error:
        error.add_note(
            f"jaxsplit compiles {usage}: write it with jax.numpy in place of numpy or "
            "math, and with jnp.where in place of if"
        )
        raise
    except (TypeError, ValueError) as error:
        _check_signature(usage, callee, (*inputs, *args))
        if not hasattr(error, "__notes__") and not str(error).startswith(usage):
            error.add_note(_how_it_was_called(usage, inputs, args))
        raise


def _check_signature(usage: str, callee: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        signature = inspect.signature(callee)
    except ValueError:
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{getattr(callee, '__name__', 'the function')}{signature} has the wrong "
            f"signature: it is called as {usage}, here with {len(arguments)} "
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


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def functions_in(tree: PyTree) -> list[Function]:
    """The outermost."""
    return list(filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function)))


def with_functions(tree: PyTree, change: Callable[[Function], Function]) -> PyTree:
    """`tree` with each of those changed, in their order."""
    return jax.tree.map(lambda a: change(a) if _is_function(a) else a, tree, is_leaf=_is_function)


def rewritten(tree: PyTree, rewrite: Rewrite) -> PyTree:
    """`tree` with each of those set to run through `rewrite`."""
    return with_functions(tree, lambda function: dataclasses.replace(function, rewrite=rewrite))
