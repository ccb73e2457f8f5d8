"""Continue a function of real numbers analytically to complex ones.

Fed complex numbers, `norm`, `abs` and `grad` give wrong answers without a word. So the function
is traced on real inputs, and that program is run on complex ones. Every choice (a comparison,
`max`, the sign in `abs`) is made on real parts, which continues the smooth piece that the real
path is on. An operation with no rule here is refused by name.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxsplit.arrays import is_concrete
from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.jaxprs import as_written, evaluate, names, scan_layout, trace
from jaxsplit.tracing.passes.powers import with_fast_powers

_ANALYTIC = names("""
    add add_any sub mul div neg integer_pow pow square sqrt rsqrt exp exp2 expm1 log log1p logistic
    sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh
    reduce_sum reduce_prod cumsum cumprod dot_general conv_general_dilated
    broadcast_in_dim reshape squeeze transpose rev slice dynamic_slice dynamic_update_slice pad
    concatenate stack unstack split tile gather scatter select_n copy stop_gradient name
    log2 one_minus_square polynomial optimization_barrier pvary device_put debug_callback
    jaxsplit_stored jaxsplit_rsqrt debug_print
""")
_DECIDED_BY_REAL_PART = names(
    "eq ne lt le gt ge eq_to lt_to le_to sign floor ceil round is_finite argmax argmin"
)
_OUTSIDE_DOMAIN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(names("sqrt rsqrt jaxsplit_rsqrt log log2"), lambda x: x < 0),
    **dict.fromkeys(names("asin acos atanh"), lambda x: abs(x) > 1),
    "log1p": lambda x: x < -1,
    "acosh": lambda x: x < 1,
    "pow": lambda x, y: (x < 0) & (y % 1 != 0),
}
_DEFINED_FOR_SQUARES = names("sqrt rsqrt jaxsplit_rsqrt log log2 pow")
_KEEPS_SIGN = names("add mul div reduce_sum select_n broadcast_in_dim reshape squeeze")


def continued(function: Callable[..., Any], squares: Sequence[bool] = ()) -> Callable[..., Any]:
    """`function`, made to accept complex inputs in place of real ones.

    `squares` tells which of its first inputs are known to be sums of squares.
    """

    def on_complex(*inputs: Any) -> Any:
        real = jax.tree.map(lambda z: jnp.real(z) if jnp.iscomplexobj(z) else z, inputs)
        program, structure = trace(with_fast_powers(function), *real)
        return structure.unflatten(_run(program, jax.tree.leaves(inputs), squares))

    return on_complex


def _run(program: Any, args: Sequence[Any], squares: Sequence[bool] = ()) -> list[Any]:
    known = [value for value, is_square in zip(args, squares, strict=False) if is_square]
    return evaluate(program, args, _Continuation(known).rule)


def _is_real_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _complex_type(dtype: Any) -> np.dtype:
    return np.promote_types(dtype, np.complex64)


def _promoted(values: Sequence[Any]) -> list[Any]:
    return [
        jnp.asarray(v, _complex_type(jnp.result_type(v))) if _is_real_float(v) else v
        for v in values
    ]


def _refuse(operation: str) -> TypeError:
    return TypeError(
        f"the operation '{operation}' cannot be continued to complex numbers, which a complex "
        "method needs: write the function without it, or use a real method such as 'r4' or 'r6'"
    )


class _Continuation:
    def __init__(self, squares: list[Any]) -> None:
        # Keyed by id; each entry holds its value, so that no id is reused.
        self._squares: dict[int, tuple[Any, Any]] = {id(value): (value, True) for value in squares}

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        moved = [
            jnp.iscomplexobj(value) and not jnp.iscomplexobj(atom.aval)
            for value, atom in zip(inputs, eqn.invars, strict=True)
        ]
        if not any(moved):
            return as_written(eqn, inputs)
        if any(jnp.iscomplexobj(atom.aval) for atom in (*eqn.invars, *eqn.outvars)):
            raise _refuse(f"{name} (the function uses complex numbers of its own)")
        if name in _DECIDED_BY_REAL_PART:
            return as_written(eqn, [jnp.real(value) for value in inputs])
        if name in _ANALYTIC:
            return self._analytic(eqn, inputs)
        if name == "custom_jvp_call":
            squares = [self._is_square(value) is True for value in inputs]
            return _custom_jvp(eqn, _promoted(inputs), squares)
        if name not in _RULES:
            raise _refuse(name)
        result = _RULES[name](eqn, *_promoted(inputs))
        return result if eqn.primitive.multiple_results else [result]

    def _analytic(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, values = eqn.primitive.name, _promoted(inputs)
        if name == "pow":
            values[1] = jnp.asarray(values[1], values[0].dtype)
        types = {
            key: _complex_type(eqn.params[key])
            for key in ("preferred_element_type", "out_dtype")
            if eqn.params.get(key) is not None
        }
        outputs = as_written(eqn, values, **types)
        if (is_square := self._is_sum_of_squares(eqn, inputs)) is not False:
            self._squares[id(outputs[0])] = outputs[0], is_square
        if name not in _OUTSIDE_DOMAIN:
            return outputs
        # The real function is undefined here; the complex one would carry on, wrongly.
        outside = _OUTSIDE_DOMAIN[name](*(jnp.real(value) for value in inputs))
        if name in _DEFINED_FOR_SQUARES:
            if (is_square := self._is_square(inputs[0])) is True:
                return outputs
            outside &= jnp.logical_not(is_square)
        return [jnp.where(outside, jnp.nan, outputs[0])]

    def _is_square(self, value: Any) -> Any:
        return self._squares.get(id(value), (None, False))[1]

    def _is_sum_of_squares(self, eqn: JaxprEqn, inputs: list[Any]) -> Any:
        """Such a sum is never negative on the real axis, though near zero its real part may be.

        Where that rests on the sign of a parameter, the answer is traced.
        """
        name = eqn.primitive.name
        if name == "square" or (name == "integer_pow" and eqn.params["y"] % 2 == 0):
            return True
        if name == "mul" and inputs[0] is inputs[1]:
            return True
        if name == "dot_general" and inputs[0] is inputs[1]:
            summed, batch = eqn.params["dimension_numbers"]
            is_paired = summed[0] == summed[1] and batch[0] == batch[1]
            return is_paired and len(summed[0]) + len(batch[0]) == jnp.ndim(inputs[0])
        terms = inputs[name == "select_n" :]
        answers = [self._is_square(value) for value in terms if jnp.iscomplexobj(value)]
        if name not in _KEEPS_SIGN or any(answer is False for answer in answers):
            return False
        answers += [
            bool(np.all(np.asarray(value) >= 0)) if is_concrete(value) else jnp.all(value >= 0)
            for value in terms
            if not jnp.iscomplexobj(value)
        ]
        return functools.reduce(operator.and_, answers)


def _abs(z: Any) -> jax.Array:
    return jnp.where(z.real < 0, -z, z)


def _larger(a: Any, b: Any) -> jax.Array:
    # At a tie, JAX gives each side half of the slope.
    return jnp.where(a.real > b.real, a, jnp.where(a.real < b.real, b, (a + b) / 2))


def _smaller(a: Any, b: Any) -> jax.Array:
    return -_larger(-a, -b)


def _extreme(choose: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def rule(eqn: JaxprEqn, z: Any) -> jax.Array:
        axes = eqn.params["axes"]
        chosen = (z.real == choose(z.real, axes, keepdims=True)) | jnp.isnan(z)
        return jnp.sum(jnp.where(chosen, z, 0), axes) / jnp.sum(chosen, axes, z.real.dtype)

    return rule


def _atan2(eqn: JaxprEqn, y: Any, x: Any) -> jax.Array:
    # The angle of the real parts fixes the branch; what is left is small.
    angle = lax.stop_gradient(jnp.arctan2(y.real, x.real))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    along, across = x * cos + y * sin, y * cos - x * sin
    return angle + jnp.arctan(across / jnp.where(along == 0, 1, along))


def _convert(eqn: JaxprEqn, z: Any) -> Any:
    dtype = eqn.params["new_dtype"]
    if jnp.issubdtype(dtype, jnp.floating):
        return z.astype(_complex_type(dtype))
    return as_written(eqn, [z.real])[0]


def _scatter_add(eqn: JaxprEqn, *operands: Any) -> jax.Array:
    options = {key: eqn.params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
    return lax.scatter_add(*operands, eqn.params["dimension_numbers"], **options)  # type: ignore[call-arg]


def _scan(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    body, (count, carried) = eqn.params["jaxpr"], scan_layout(eqn)
    first_row = count + carried
    constants, carry = operands[:count], operands[count:first_row]

    def turn(carry: Any, row: Any) -> tuple[Any, Any]:
        outputs = _promoted(_run(body, [*constants, *carry, *row]))
        return tuple(outputs[:carried]), outputs[carried:]

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(turn, carry, operands[first_row:], **options)
    return [*carry, *rows]


def _while(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    a = eqn.params["cond_nconsts"]
    b = a + eqn.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _run(eqn.params["cond_jaxpr"], [*operands[:a], *carry])[0],
        lambda carry: _promoted(_run(eqn.params["body_jaxpr"], [*operands[a:b], *carry])),
        list(operands[b:]),
    )


def _cond(eqn: JaxprEqn, index: Any, *operands: Any) -> list[Any]:
    branches = [
        lambda branch=branch: _promoted(_run(branch, operands)) for branch in eqn.params["branches"]
    ]
    return lax.switch(index, branches)


def _custom_jvp(eqn: JaxprEqn, operands: list[Any], squares: list[bool]) -> list[Any]:
    """Continue the function and its custom derivative side by side."""
    moving = [i for i, value in enumerate(operands) if jnp.iscomplexobj(value)]
    moving = [i for i in moving if i >= eqn.params["num_consts"]]

    @jax.custom_jvp
    def value(*args: Any) -> list[Any]:
        return _promoted(_run(eqn.params["call_jaxpr"], args, squares))

    def real_jvp(args: Sequence[Any], tangents: Sequence[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            changes = dict(zip(moving, moved, strict=True))
            return as_written(eqn, [changes.get(i, arg) for i, arg in enumerate(args)])

        return jax.jvp(call, [args[i] for i in moving], list(tangents))

    @value.defjvp
    @own_settings()
    def derivative(args: Sequence[Any], tangents: Sequence[Any]) -> Any:
        outputs, changes = continued(real_jvp, squares)(args, [tangents[i] for i in moving])
        return _promoted(outputs), _promoted(changes)

    return value(*operands)


def _expanded(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Newer JAX keeps `einsum` and others whole; continue the plain operations they stand for."""
    expand: Any = eqn.primitive.to_lojax
    return list(continued(lambda *values: expand(*values, **eqn.params))(*operands))


_RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda eqn, z: _abs(z),
    "max": lambda eqn, a, b: _larger(a, b),
    "min": lambda eqn, a, b: _smaller(a, b),
    "clamp": lambda eqn, low, z, high: _smaller(_larger(z, low), high),
    "reduce_max": _extreme(jnp.max),
    "reduce_min": _extreme(jnp.min),
    "rem": lambda eqn, a, b: a - b * jnp.trunc(a.real / b.real),
    "cbrt": lambda eqn, z: jnp.sign(z.real) * _abs(z) ** (1 / 3),
    "atan2": _atan2,
    "convert_element_type": _convert,
    "scatter-add": _scatter_add,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "call_hi_primitive": _expanded,
    "remat2": lambda eqn, *operands: _run(eqn.params["jaxpr"], operands),
}
