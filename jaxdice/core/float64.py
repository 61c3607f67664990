"""Float64, in a process that computes in float32.

JAX remembers in which precision it last read a NumPy constant, so the two precisions can leak into
each other. `run_in_float64` therefore widens a traced program, and does not trace it again.
"""

import contextlib
import functools
import gc
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def is_float64() -> bool:
    return jax.dtypes.result_type(float) == np.float64


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For code that must be traced again. It clears JAX's caches before and after."""
    try:
        _forget_constants()
        with jax.enable_x64():
            yield
    finally:
        _forget_constants()


def _forget_constants() -> None:
    """A NumPy constant keeps its precision for as long as any compiled program holds it."""
    jax.clear_caches()
    gc.collect()


def run_in_float64(program: ClosedJaxpr, arguments: Sequence[Any]) -> list[np.ndarray]:
    with jax.enable_x64():
        constants, inputs = (list(map(_widened, own)) for own in (program.consts, arguments))
        return [np.asarray(output) for output in _compiled(program.jaxpr, constants, inputs)]


def _run(program: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list:
    values = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            kind: Any = variable.aval
            return _widened(np.asarray(variable.val, kind.dtype))
        return values[variable]

    for equation in program.eqns:
        inputs = list(map(read, equation.invars))
        is_call = equation.primitive.name in ("jit", "pjit")
        if called := equation.params.get("jaxpr" if is_call else "call_jaxpr"):
            outputs = _run_closed(called, *inputs)
        else:
            settings = {name: _widened_setting(x) for name, x in equation.params.items()}
            outputs = equation.primitive.bind(*inputs, **settings)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, program.outvars))


_compiled = jax.jit(_run, static_argnums=0)


def _run_closed(program: Any, *arguments: Any) -> list:
    constants = list(map(_widened, getattr(program, "consts", ())))
    return _run(getattr(program, "jaxpr", program), constants, arguments)


def _widened_setting(setting: Any) -> Any:
    """Such as the type of a cast, or the body of a loop."""
    if type(setting) is tuple:
        return tuple(map(_widened_setting, setting))
    if isinstance(setting, np.dtype):
        return _widened_type(setting)
    if not isinstance(setting, ClosedJaxpr | Jaxpr):
        return setting
    inputs: list = [variable.aval for variable in getattr(setting, "jaxpr", setting).invars]
    shapes = [jax.ShapeDtypeStruct(x.shape, _widened_type(x.dtype)) for x in inputs]
    body = jax.make_jaxpr(functools.partial(_run_closed, setting))(*shapes)
    return body if isinstance(setting, ClosedJaxpr) else body.jaxpr


def _widened(value: Any) -> Any:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return value
    array = np.asarray(value)
    return np.array(array, _widened_type(array.dtype))  # a copy, which JAX has never seen


def _widened_type(dtype: Any) -> Any:
    return np.dtype(np.float64) if dtype == np.float32 else dtype
