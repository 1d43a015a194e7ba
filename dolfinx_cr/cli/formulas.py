"""Formulas from the command line. They are parsed into UFL, and never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any, cast

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

#: Most characters, levels of brackets and functions, and the highest power of a coordinate.
MAX_LENGTH, MAX_DEPTH, MAX_POWER = 2000, 40, 1000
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
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_INVERSES: dict[type, type] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
}


def _chain(node: ast.BinOp) -> list[tuple[type, ast.expr]]:
    """The terms of a sum or the factors of a product, each with the operator before it."""
    kinds = (ast.Add, ast.Sub) if isinstance(node.op, ast.Add | ast.Sub) else (ast.Mult, ast.Div)
    links, rest = list[tuple[type, ast.expr]](), cast(ast.expr, node)
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, kinds):
        links.append((type(rest.op), rest.right))
        rest = rest.left
    return [(kinds[0], rest), *reversed(links)]


def _combined(links: list[tuple[type, Any]]) -> Any:
    """A chain as a balanced tree, as UFL recurses once for each level."""
    if len(links) == 1:
        return links[0][1]
    first, second = links[: len(links) // 2], links[len(links) // 2 :]
    if (between := second[0][0]) in (ast.Sub, ast.Div):
        second = [(_INVERSES[kind], value) for kind, value in second]
    return _OPERATORS[between](_combined(first), _combined(second))


def _highest_power(node: ast.expr, depth: int = 0) -> float:
    """How often the coordinates are multiplied together; refuses too deep a formula."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested past the limit of {MAX_DEPTH} levels")
    match node:
        case ast.Name(id=name):
            return float(name not in _CONSTANTS)
        case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
            inner, outer = _highest_power(base, depth + 1), _highest_power(exponent, depth + 1)
            return max(inner, outer) if outer else inner * abs(_translate(exponent, _CONSTANTS))
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
            powers = [_highest_power(part, depth + 1) for _, part in _chain(node)]
            return max(powers) if isinstance(node.op, ast.Add | ast.Sub) else sum(powers)
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    parts = node.args if isinstance(node, ast.Call) else parts
    return max((_highest_power(part, depth + 1) for part in parts), default=0.0)


def _translate(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            value = float(number)
        case ast.Name(id=name) if name in names:
            value = names[name]
        case ast.Name(id="t"):
            raise ValueError("the time t needs --navier-stokes and --end")
        case ast.Name(id="rate"):
            raise ValueError("the shear rate is for --viscosity, and needs --navier-stokes")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            value = _OPERATORS[type(op)](_translate(operand, names))
        case ast.BinOp(op=ast.Pow(), left=left, right=right):
            value = _power(_translate(left, names), _translate(right, names))
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            value = _combined([(kind, _translate(part, names)) for kind, part in _chain(node)])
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


def parse_formula(
    text: str,
    mesh: Mesh,
    *,
    vector: bool = False,
    time: fem.Constant | None = None,
    rate: Any = None,
) -> Any:
    """A number or UFL expression in x, y, z, and perhaps t and the rate; for a vector, a list.

    Components are separated by commas, and a single 0 stands for the zero vector.
    """
    dim = mesh.geometry.dim
    names = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False)) | _CONSTANTS
    names |= {name: value for name, value in (("t", time), ("rate", rate)) if value is not None}
    comma = "; write a decimal point, not a decimal comma" * bool(re.search(r"\d,\d", text))
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is past the limit of {MAX_LENGTH} characters")
        tree = ast.parse(text.strip().replace("^", "**").replace("−", "-"), mode="eval").body
        if (power := _highest_power(tree)) > MAX_POWER:
            raise ValueError(f"its power of {power:g} is past the limit of {MAX_POWER}")
        parts = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
        values = [_translate(part, names) for part in parts]
        if vector and len(values) == 1 and isinstance(values[0], float) and values[0] == 0:
            values *= dim
        if len(values) != (dim if vector else 1):
            needed = f"{dim} components, separated by commas" if vector else "a single value"
            raise ValueError(f"it needs {needed}" + comma * (len(values) > (dim if vector else 1)))
    except SyntaxError:
        advice = comma if re.search(r"\d,0\d", text) else "; write it as in 4*y*(1-y)"
        raise ValueError(f"cannot read the formula {text[:60]!r}{advice}") from None
    except (ValueError, ArithmeticError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(f"cannot use the formula {text[:60]!r}: {error}") from None
    return values if vector else values[0]
