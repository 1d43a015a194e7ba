"""Formulas from the command line. They are parsed into UFL, and never executed."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import ufl
from dolfinx.mesh import Mesh

MAX_LENGTH = 2000
_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(ufl, name)
    for name in (
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "atan2",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "sqrt",
    )
} | {"log": ufl.ln, "ln": ufl.ln, "abs": abs, "min": ufl.min_value, "max": ufl.max_value}


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, float) and isinstance(exponent, float):
        return math.pow(base, exponent)
    # A whole exponent lets UFL see a polynomial.
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 30
    return base ** (int(exponent) if is_whole else exponent)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}


def _translate(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            value = float(number)
        case ast.Name(id=name) if name in names:
            value = names[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            value = _OPERATORS[type(op)](_translate(operand, names))
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            value = _OPERATORS[type(op)](_translate(left, names), _translate(right, names))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            value = _FUNCTIONS[name](*(_translate(argument, names) for argument in arguments))
        case _:
            raise ValueError(
                f"{ast.unparse(node)!r} is not allowed; use numbers, + - * / ^, the names "
                f"{', '.join(names)} and the functions {', '.join(_FUNCTIONS)}"
            )
    if isinstance(value, ufl.classes.ComplexValue | complex):
        raise ValueError(f"{ast.unparse(node)!r} is not a real number")
    if isinstance(value, ufl.classes.RealValue | ufl.classes.Zero):
        value = float(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{ast.unparse(node)!r} is not finite")
    return value


def parse_formula(text: str, mesh: Mesh, *, vector: bool = False) -> Any:
    """A number or UFL expression in x, y and z; for a vector, a list of them.

    Components are separated by commas, and a single 0 stands for the zero vector.
    """
    dim = mesh.geometry.dim
    names = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False)) | _CONSTANTS
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH} characters")
        tree = ast.parse(text.strip().replace("^", "**").replace("−", "-"), mode="eval").body
        parts = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
        values = [_translate(part, names) for part in parts]
        if vector and len(values) == 1 and isinstance(values[0], float) and values[0] == 0:
            values *= dim
        if len(values) != (dim if vector else 1):
            needed = f"{dim} components, separated by commas" if vector else "a single value"
            raise ValueError(f"it needs {needed}")
    except SyntaxError:
        raise ValueError(
            f"cannot read the formula {text[:60]!r}; write it as in 4*y*(1-y)"
        ) from None
    except (ValueError, ArithmeticError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(f"cannot use the formula {text[:60]!r}: {error}") from None
    return values if vector else values[0]
