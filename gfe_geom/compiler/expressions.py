"""Scalar expressions, in which equal terms are shared and zeros and ones are dropped.

A *scalar* is an `Expr` or a float. NumPy's arrays of objects hold them, so array code runs on them.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from gfe_geom.runtime.aliases import Array

Scalar: TypeAlias = Any

# Beside the four operations, each function that has an instruction, by its name in C.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "fabs": np.abs,
    "pow": np.power,
    "where_less": lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
    "frozen": np.positive,  # its argument, with the derivative zero
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("atan2", "hypot")},
}


class TooLarge(Exception):
    """An expression has more terms than are worth compiling."""


def _binary(operation: Callable[[Scalar, Scalar], Scalar], swap: bool = False) -> Any:
    def method(self: "Expr", other: Any) -> Scalar:
        if type(other) is not Expr:
            if isinstance(other, np.ndarray):
                return NotImplemented
            other = float(other)
        return operation(other, self) if swap else operation(self, other)

    return method


class _Graph:
    """The expressions that are being built."""

    lock = threading.RLock()
    terms: dict[Any, "Expr"] = {}
    limit = 0
    serials = itertools.count()


@contextmanager
def building(limit: int) -> Iterator[None]:
    """Allow up to `limit` expressions to be made, by this thread alone."""
    with _Graph.lock, np.errstate(all="ignore"):
        outer = _Graph.terms, _Graph.limit
        _Graph.terms, _Graph.limit = {}, limit
        try:
            yield
        finally:
            _Graph.terms, _Graph.limit = outer


def _term(op: str, *args: Scalar) -> "Expr":
    key = (op, *args)
    term = _Graph.terms.get(key)
    if term is None:
        if len(_Graph.terms) > _Graph.limit:
            raise TooLarge
        term = _Graph.terms[key] = Expr(op, args)
        for arg in args:
            if type(arg) is Expr and arg.at is not arg:
                term.at = operate(op, *[a.at if type(a) is Expr else a for a in args])
                break
    return term


def negative(a: Scalar) -> Scalar:
    if type(a) is not Expr:
        return -a
    return a.args[0] if a.op == "neg" else _term("neg", a)


def add(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is not Expr:
        if type(b) is not Expr:
            return a + b
        return b if a == 0 else subtract(a, b.args[0]) if b.op == "neg" else _term("add", a, b)
    if type(b) is not Expr:
        return add(b, a)
    if a is b:
        return multiply(2.0, a)
    if b.op == "neg":
        return subtract(a, b.args[0])
    if a.op == "neg":
        return subtract(b, a.args[0])
    return _term("add", a, b) if a.serial < b.serial else _term("add", b, a)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    if type(b) is not Expr or b.op == "neg":
        return add(a, negative(b))
    if type(a) is not Expr:
        return negative(b) if a == 0 else _term("sub", a, b)
    if a.op == "neg":
        return negative(add(a.args[0], b))
    return _term("sub", a, b) if a.serial <= b.serial else negative(_term("sub", b, a))


def multiply(a: Scalar, b: Scalar) -> Scalar:
    """Signs are moved to the outside, where sums absorb them."""
    if type(b) is not Expr:
        if type(a) is not Expr:
            return a * b
        a, b = b, a
    if b.op == "neg":
        return negative(multiply(a, b.args[0]))
    if type(a) is not Expr:
        if a == 0 or a == 1:
            return b if a else 0.0
        if a < 0:
            return negative(multiply(-a, b))
        if b.op == "mul" and type(b.args[0]) is not Expr:
            return multiply(a * b.args[0], b.args[1])
        return _term("mul", a, b)
    if a.op == "neg":
        return negative(multiply(a.args[0], b))
    return _term("mul", a, b) if a.serial < b.serial else _term("mul", b, a)


def divide(a: Scalar, b: Scalar) -> Scalar:
    if type(b) is not Expr:
        if type(a) is not Expr:
            return float(np.divide(a, b))
        if abs(math.frexp(b)[0]) == 0.5:  # the reciprocal of a power of two is exact
            return multiply(1 / b, a)
    return 0.0 if type(a) is not Expr and a == 0 else _term("div", a, b)


def power(a: Scalar, b: Scalar) -> Scalar:
    if type(b) is not Expr and b in (0, 1, 2):
        return 1.0 if b == 0 else a if b == 1 else multiply(a, a)
    return _function("pow", a, b)


def _where_less(a: Scalar, b: Scalar, then: Scalar, otherwise: Scalar) -> Scalar:
    if type(a) is not Expr and type(b) is not Expr:
        return then if a < b else otherwise
    return then if then == otherwise else _term("where_less", a, b, then, otherwise)


def _function(name: str, *args: Scalar) -> Scalar:
    if Expr in map(type, args):
        return _term(name, *args)
    return float(FUNCTIONS[name](*args))


_SIMPLIFIED: dict[str, Callable[..., Scalar]] = {
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "div": divide,
    "neg": negative,
    "pow": power,
    "where_less": _where_less,
}


def operate(op: str, *args: Scalar) -> Scalar:
    """One operation on scalars."""
    return _SIMPLIFIED[op](*args) if op in _SIMPLIFIED else _function(op, *args)


class Expr:
    """An operation on `args`, an ``"input"``, or a ``"variable"``.

    Attributes
    ----------
    at : scalar
        Its value where all variables are zero, which is where derivatives are taken.
    serial : int
        It is greater than that of each argument.
    """

    __slots__ = ("args", "at", "op", "serial")

    def __init__(self, op: str, args: tuple[Scalar, ...]) -> None:
        self.op, self.args, self.serial = op, args, next(_Graph.serials)
        self.at: Scalar = 0.0 if op == "variable" else self

    __add__ = __radd__ = _binary(add)
    __mul__ = __rmul__ = _binary(multiply)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, swap=True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, swap=True)
    __pow__, __rpow__ = _binary(power), _binary(power, swap=True)
    __neg__ = negative

    def __abs__(self) -> Scalar:
        return _function("fabs", self)


def scalar(value: Any) -> Scalar:
    """NumPy's sums of objects leave integers and its own floats behind."""
    return value if type(value) is Expr else float(value)


def symbols(shape: int | tuple[int, ...], op: str = "input") -> Array:
    """An array of new inputs or variables."""
    array = np.empty(shape, object)
    if array.size > _Graph.limit:
        raise TooLarge
    array.reshape(-1)[:] = [Expr(op, ()) for _ in range(array.size)]
    return array


def variables(shape: int | tuple[int, ...]) -> Array:
    """An array of new variables, in which `derivatives` are taken at zero."""
    return symbols(shape, "variable")


def each(function: Callable[..., Scalar], *arrays: Any) -> Any:
    """A function of scalars, applied to each entry of arrays that broadcast."""
    return np.frompyfunc(lambda *args: function(*map(scalar, args)), len(arrays), 1)(*arrays)


def at(array: Any) -> Any:
    """The values where all variables are zero."""
    return each(lambda entry: entry.at if type(entry) is Expr else entry, array)


def call(name: str, *arrays: Any) -> Any:
    """One of the `FUNCTIONS`, on arrays of numbers or of expressions."""
    if any(type(a) is Expr or getattr(a, "dtype", None) == np.dtype(object) for a in arrays):
        return each(lambda *args: operate(name, *args), *arrays)
    return FUNCTIONS[name](*arrays)
