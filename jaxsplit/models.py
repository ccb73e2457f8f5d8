"""What potentials and forces have in common: a formula, named parameters, and addition."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import lists_as_arrays


def _total(*coordinates: Any, terms: tuple[Callable[..., Any], ...]) -> Any:
    first, *rest = (term(*coordinates) for term in terms)
    return sum(rest, first)


def as_parameter(value: Any) -> Any:
    """`value` as a pytree whose leaves are floats, so that it can be traced and differentiated."""
    if callable(value):
        is_leaf = jax.tree_util.all_leaves([value])
        return jax.tree_util.Partial(value) if is_leaf else value
    value = lists_as_arrays(list(value) if isinstance(value, tuple) else value)
    if isinstance(value, int):
        return float(value)
    if value is None or isinstance(value, float):
        return value
    if not isinstance(value, np.ndarray | np.generic | jax.Array) or value.dtype.kind not in "iuf":
        raise TypeError(f"a parameter must be a real number or an array of them, not {value!r}")
    return value if value.dtype.kind == "f" else value.astype(float)


class Model:
    """A formula with its parameters, which are pytree leaves and can be read as attributes."""

    def __init__(self, formula: Callable[..., Any], /, **parameters: Any) -> None:
        self._formula = formula
        self._parameters = parameters

    def __init_subclass__(cls) -> None:
        def flatten(model: Model) -> tuple[list[Any], Any]:
            children = [(jax.tree_util.GetAttrKey(k), v) for k, v in model._parameters.items()]
            return children, (model._formula, tuple(model._parameters))

        def unflatten(static: Any, children: Any) -> Model:
            formula, names = static
            return cls(formula, **dict(zip(names, children, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _of(cls, formula: Callable[..., Any], /, **parameters: Any) -> Self:
        return cls(formula, **{name: as_parameter(value) for name, value in parameters.items()})

    def _evaluate(self, t: Any, *vectors: Any) -> jax.Array:
        arrays = [jnp.asarray(vector) for vector in vectors]
        dtype = jnp.result_type(float, *arrays)

        def in_precision(value: Any) -> Any:
            is_number = not (value is None or callable(value) or isinstance(value, tuple))
            return jnp.asarray(value, dtype) if is_number else value

        parameters = {name: in_precision(value) for name, value in self._parameters.items()}
        return self._formula(t, *(array.astype(dtype) for array in arrays), **parameters)

    def __getattr__(self, name: str) -> Any:
        parameters = self.__dict__.get("_parameters", {})
        if name not in parameters:
            raise AttributeError(f"no parameter {name!r}: this model has {', '.join(parameters)}")
        return parameters[name]

    def _terms(self) -> tuple[Any, ...]:
        return self._parameters["terms"] if self._formula is _total else (self,)

    def _terms_of(self, other: Any) -> tuple[Any, ...]:
        if type(other) is type(self):
            return other._terms()
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return ()
        if isinstance(other, Model) or not callable(other):
            raise TypeError(
                f"cannot add {type(other).__name__} to {type(self).__name__}: potentials add to "
                "potentials and forces to forces, or to a function with the same arguments. As a "
                "force, a potential V is lambda t, x, v: -jax.grad(V, 1)(t, x)"
            )
        return (as_parameter(other),)

    def __add__(self, other: Any) -> Self:
        return type(self)(_total, terms=self._terms() + self._terms_of(other))

    def __radd__(self, other: Any) -> Self:
        return type(self)(_total, terms=self._terms_of(other) + self._terms())

    def __repr__(self) -> str:
        if self._formula is _total:
            return " + ".join(map(repr, self._terms()))
        parameters = ", ".join(f"{name}={value}" for name, value in self._parameters.items())
        return f"{self._formula.__name__.lstrip('_')}({parameters})"
