"""Derivatives of expressions in their variables."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gfe_geom.compiler.expressions import Expr, Scalar, add, multiply, operate, scalar
from gfe_geom.runtime.aliases import Array


def _sign(x: Scalar) -> Scalar:
    return operate("where_less", x, 0.0, -1.0, operate("where_less", 0.0, x, 1.0, 0.0))


def _by_base(y: Scalar, base: Scalar, exponent: Scalar) -> Scalar:
    lower = operate("where_less", 0.0, abs(exponent), exponent - 1, 1.0)  # 0 · 0⁻¹ is no NaN here
    return exponent * operate("pow", base, lower)


def _by_exponent(y: Scalar, base: Scalar, exponent: Scalar) -> Scalar:
    return y * operate("log", operate("where_less", 0.0, abs(base), base, 1.0))


def _over(x: Scalar) -> Scalar:
    return operate("div", 1.0, x)


# For each argument, the partial derivative from the result y and the arguments.
_PARTIALS: dict[str, tuple[Callable[..., Scalar], ...]] = {
    "add": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "sub": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: _over(b), lambda y, a, b: -y * _over(b)),
    "neg": (lambda y, x: -1.0,),
    "pow": (_by_base, _by_exponent),
    "fabs": (lambda y, x: _sign(x),),
    "frozen": (lambda y, x: 0.0,),
    "floor": (lambda y, x: 0.0,),
    "sqrt": (lambda y, x: 0.5 * _over(y),),
    "exp": (lambda y, x: y,),
    "expm1": (lambda y, x: y + 1,),
    "log": (lambda y, x: _over(x),),
    "log1p": (lambda y, x: _over(1 + x),),
    "sin": (lambda y, x: operate("cos", x),),
    "cos": (lambda y, x: -operate("sin", x),),
    "tan": (lambda y, x: 1 + y * y,),
    "sinh": (lambda y, x: operate("cosh", x),),
    "cosh": (lambda y, x: operate("sinh", x),),
    "tanh": (lambda y, x: 1 - y * y,),
    "asin": (lambda y, x: _over(operate("sqrt", 1 - x * x)),),
    "acos": (lambda y, x: -_over(operate("sqrt", 1 - x * x)),),
    "atan": (lambda y, x: _over(1 + x * x),),
    "asinh": (lambda y, x: _over(operate("sqrt", x * x + 1)),),
    "acosh": (lambda y, x: _over(operate("sqrt", x * x - 1)),),
    "atanh": (lambda y, x: _over(1 - x * x),),
    "atan2": (lambda y, a, b: b * _over(a * a + b * b), lambda y, a, b: -a * _over(a * a + b * b)),
    "hypot": (lambda y, a, b: a * _over(y), lambda y, a, b: b * _over(y)),
}


def _chain(op: str, result: Scalar, args: Any, k: int) -> Callable[[Scalar], Scalar]:
    """The product with the partial derivative in argument k."""
    if op == "where_less":  # a product would let a NaN of the other branch through
        if k < 2:
            return lambda seed: 0.0
        return lambda seed: operate(op, *args[:2], *((seed, 0.0) if k == 2 else (0.0, seed)))
    partial = _PARTIALS[op][k](result, *args)
    return lambda seed: multiply(partial, seed)


def _varies(value: Scalar) -> bool:
    return type(value) is Expr and value.at is not value


def _varying(outputs: Iterable[Scalar]) -> list[Expr]:
    """The terms of `outputs` that hold a variable, each after its arguments."""
    found = set(filter(_varies, outputs))
    pending = list(found)
    while pending:
        for arg in pending.pop().args:
            if _varies(arg) and arg not in found:
                found.add(arg)
                pending.append(arg)
    return sorted(found, key=lambda term: term.serial)


def _like(array: Array, entries: Iterable[Scalar], *more: int) -> Array:
    return np.array(list(entries), object).reshape((*array.shape, *more))


def gradient(output: Scalar, variables: Array) -> Array:
    """The gradient, which is again a function of all variables. It takes one backward pass."""
    terms, wanted = _varying([output]), set(variables.flat)
    for term in terms:
        if not wanted.isdisjoint(term.args):
            wanted.add(term)
    adjoints = {output: 1.0}
    for term in reversed(terms):
        seed = adjoints.get(term, 0.0)
        for k, arg in enumerate(term.args if seed != 0.0 else ()):
            if arg in wanted:
                part = _chain(term.op, term, term.args, k)(seed)
                adjoints[arg] = add(adjoints.get(arg, 0.0), part)
    return _like(variables, (adjoints.get(variable, 0.0) for variable in variables.flat))


def _forward(outputs: Array, tangents: dict[Expr, dict[int, Scalar]], at_zero: bool) -> list[Any]:
    """Carry the variables' tangents, by the number of their direction, to each of `outputs`."""
    for term in _varying(outputs.flat):
        if not term.args:
            continue
        result, args = term, term.args
        if at_zero:
            result, args = term.at, tuple(a.at if type(a) is Expr else a for a in args)
        total = tangents[term] = {}
        for k, arg in enumerate(term.args):
            if parts := tangents.get(arg):
                chain = _chain(term.op, result, args, k)
                for direction, seed in parts.items():
                    if (part := chain(seed)) != 0.0:
                        total[direction] = add(total.get(direction, 0.0), part)
    return [tangents.get(output, {}) for output in outputs.flat]


def directional(outputs: Array, variables: Array, direction: Array) -> Array:
    """The derivative along `direction`, which is again a function of all variables."""
    pairs = zip(variables.flat, direction.flat, strict=True)
    found = _forward(outputs, {x: {0: scalar(seed)} for x, seed in pairs}, at_zero=False)
    return _like(outputs, (parts.get(0, 0.0) for parts in found))


def jacobian(outputs: Array, variables: Array) -> Array:
    """The derivative where all variables are zero, ``(*outputs.shape, *variables.shape)``."""
    found = _forward(outputs, {x: {k: 1.0} for k, x in enumerate(variables.flat)}, at_zero=True)
    entries = (parts.get(k, 0.0) for parts in found for k in range(variables.size))
    return _like(outputs, entries, *variables.shape)
