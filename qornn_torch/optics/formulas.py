"""Arithmetic in variables and units, such as ``asin(sqrt(split))``. It is parsed, never run."""

import ast
import functools
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from qornn_torch.errors import InputError, InputWarning, LimitError, suggestion
from qornn_torch.gaussian.rounding import off_zero
from qornn_torch.text.numbers import OPERATORS, arithmetic
from qornn_torch.text.units import UNITS, Unit

LONGEST, DEEPEST = 500, 40

_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sqrt": lambda x: torch.where(x < 0, x, off_zero(x)).sqrt(),
    **{name: getattr(torch, name) for name in ("exp", "log", "log10", "abs")},
    **{
        f"{inverse}{name}{hyperbolic}": getattr(torch, f"{inverse[:1]}{name}{hyperbolic}")
        for inverse in ("", "a", "arc")
        for name in ("sin", "cos", "tan")
        for hyperbolic in ("", "h")
    },
}
_DOMAINS = {
    **dict.fromkeys(["sqrt", "log", "log10"], (0.0, math.inf)),
    **dict.fromkeys(["asin", "acos", "atanh", "arcsin", "arccos", "arctanh"], (-1.0, 1.0)),
    **dict.fromkeys(["acosh", "arccosh"], (1.0, math.inf)),
}
_UNIT_OF_DIVISOR = re.compile(
    r"([\d.π]|pi)\s*/\s*[\d.][\d._]*+([ed][+-]?\d+)?+\s*(?!rad|pi|π|sqrt|º|²)[^\W\d]", re.IGNORECASE
)
# Units are read in lower case, in which these would be milliwatts and picowatts.
_HUGE_POWER = re.compile(r"(?<![\w.])[\d.][\d._]*(?i:[ed][+-]?\d+)?\s*([MP][Ww])\b")


class Dimension(NamedTuple):
    """What a value is in: powers of ``seconds`` and ``watts``, and radians, dB or a share of 1."""

    seconds: int = 0
    tag: Literal["", "angle", "decibels", "ratio"] = ""
    watts: int = 0

    @property
    def powers(self) -> tuple[int, int]:
        return self.seconds, self.watts

    @property
    def symbol(self) -> str:
        """Its seconds and watts, as ``W s^-1``."""
        pairs = ("W", self.watts), ("s", self.seconds)
        return " ".join(name + f"^{power}" * (power != 1) for name, power in pairs if power)

    @property
    def base_unit(self) -> Unit | None:
        """The second, the hertz or the watt, if it is in one of them."""
        return UNITS.get({(1, 0): "s", (-1, 0): "hz", (0, 1): "w"}.get(self.powers, ""))

    def __str__(self) -> str:
        if any(self.powers):
            return f"a {self.base_unit.kind}" if self.base_unit else f"in {self.symbol}"
        return {"": "a number", "angle": "an angle", "decibels": "in dB"}.get(self.tag, "in %")

    @staticmethod
    def of(unit: Unit) -> "Dimension":
        if unit.kind in ("time", "frequency"):
            return Dimension(1 if unit.kind == "time" else -1)
        if unit.kind == "power":
            return Dimension(watts=1)
        if unit.base not in ("angle", "ratio"):
            cure = " Give a power in mW or W." * (unit.base == "power")
            raise InputError(f"no setting is in {unit.name}.{cure}")
        return Dimension(0, unit.kind)  # type: ignore[arg-type]


class Parsed(NamedTuple):
    """A number with a unit is the node ``number @ "unit"``, which users can't write."""

    tree: ast.expr
    names: frozenset[str]
    units: tuple[Unit, ...]

    @property
    def name(self) -> str | None:
        """The variable, if that is all there is."""
        return self.tree.id if isinstance(self.tree, ast.Name) and self.names else None


def spelled(name: str) -> str:
    """A variable's name in the one spelling that is compared."""
    return unicodedata.normalize("NFKC", name.strip()).lower()


def require_name(name: Any) -> str:
    key = spelled(name) if isinstance(name, str) else ""
    if not key.isidentifier() or "π" in key or len(key) > 60:
        raise InputError(f"A variable's name must be one word, such as pump_2, not {name!r:.60}.")
    if keyword.iskeyword(key) or key in ("pi", *_FUNCTIONS):
        raise InputError(f"A variable can't be called {name}, which means something else.")
    return key


@functools.lru_cache(maxsize=4096)
def parsed(text: str) -> Parsed:
    if len(text) > LONGEST:
        raise LimitError(f"it has {len(text):,} characters, past the limit of {LONGEST}.")
    if "mHz" in text:
        raise InputError(f"mHz in {text!r:.60} may be a slip for MHz. Write MHz, or Hz.")
    if huge := _HUGE_POWER.search(unicodedata.normalize("NFKC", text)):
        small = f"{huge[1][0].lower()}W"
        raise InputError(
            f"{huge[1]} in {text!r:.60} may be a slip for {small}. Write {small}, or W."
        )
    if _UNIT_OF_DIVISOR.search(text):
        raise InputError(f"{text!r:.60} has two readings. Put brackets round the divisor.")
    try:
        tree = arithmetic(text)
    except SyntaxError:
        raise _unreadable(text) from None
    names, units = set[str](), list[Unit]()

    def visit(node: ast.expr, depth: int) -> None:
        if depth > DEEPEST:
            raise LimitError(f"it is nested more than {DEEPEST} deep.")
        below: list[ast.expr] = []
        match node:
            case ast.BinOp(op=ast.MatMult(), right=ast.Constant(value=str(unit))):
                units.append(UNITS[unit])
            case ast.Constant(value=float() as value) if abs(value) < 1e300:
                pass
            case ast.Name(id=name) if name not in _FUNCTIONS:
                names.update({name} - {"pi"})
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"unknown function {name}. {suggestion(name, _FUNCTIONS)}")
                below = [argument]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                below = [operand]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                below = [left, right]
            case _:
                raise _unreadable(text)
        for each in below:
            visit(each, depth + 1)

    visit(tree, 1)
    return Parsed(tree, frozenset(names), tuple(units))


def _unreadable(text: str) -> InputError:
    hint = " Use a decimal point." if re.search(r"\d,\d", text) else ""
    return InputError(
        f"it must be a number or arithmetic, such as 0.85, pi/4 or 90 deg, "
        f"but is {text!r:.60}.{hint}"
    )


def value_of(
    node: Any, variable: Callable[[str], Tensor], like: Tensor, clamps: bool = False
) -> Tensor:
    """In SI units, dB or shares of 1. If it ``clamps``, arguments stop at their domain."""
    match node:
        case ast.BinOp(op=ast.MatMult()):
            return like.new_tensor([node.left.value * UNITS[node.right.value].size])  # type: ignore[attr-defined]
        case ast.Constant(value=value):
            return like.new_tensor([float(value)])  # type: ignore[arg-type]
        case ast.Name(id=name):
            return like.new_tensor([math.pi]) if name == "pi" else variable(name)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            inner = value_of(argument, variable, like, clamps)
            if clamps and name in _DOMAINS:
                inner = inner.clamp(*_DOMAINS[name])
                inner = inner.where(
                    (inner - _DOMAINS[name][0]) * (inner - _DOMAINS[name][1]) < 0, inner.detach()
                )
            return _FUNCTIONS[name](inner)
    operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
    return OPERATORS[type(node.op)](*(value_of(each, variable, like, clamps) for each in operands))


def dimension_of(node: Any, variable: Callable[[str], Dimension]) -> Dimension:
    """Decibels add and scale as decibels, and are converted only by the setting that takes them."""
    match node:
        case ast.BinOp(op=ast.MatMult(), right=ast.Constant(value=str(unit))):
            return Dimension.of(UNITS[unit])
        case ast.Name(id=name) if name != "pi":
            return variable(name)
        case ast.UnaryOp(operand=operand):
            return dimension_of(operand, variable)
        case ast.Call(args=operands):
            return _of_numbers([dimension_of(each, variable) for each in operands])
        case ast.BinOp(left=left, op=op, right=right):
            return _combined(dimension_of(left, variable), op, dimension_of(right, variable))
    return Dimension()


def warn_of_bare_terms(
    text: str, variable: Callable[[str], Dimension], constant: Callable[[str], float | None]
) -> None:
    """In ``20 deg + 10``, the 10 is radians. Stored setups may mean that, so it is no error."""

    def is_bare(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):  # A variable of pi/2 is in radians on purpose.
            return node.id != "pi" and (constant(node.id) or math.nan) % 0.5 == 0
        return not isinstance(node, ast.Call | ast.MatMult)

    tree, names, units = parsed(text)
    if units and set(units) == {UNITS["rad"]} and not names:
        return
    for node in ast.walk(tree):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)):
            continue
        for own, term in ((node.left, node.right), (node.right, node.left)):
            tag, shown = dimension_of(own, variable).tag, ast.unparse(term).removesuffix(".0")
            is_plain = shown == "0" or (tag, shown) == ("ratio", "1")  # As in 1 - loss.
            if not tag or is_plain or dimension_of(term, variable) != Dimension():
                continue
            if all(map(is_bare, ast.walk(term))):
                taken, cure = ("radians", "deg or rad") if tag == "angle" else ("a share of 1", "%")
                message = f"In {text}, {shown} has no unit, and is taken as {taken}. Add {cure}."
                warnings.warn(message, InputWarning, stacklevel=2)


def _of_numbers(operands: list[Dimension]) -> Dimension:
    for each in operands:
        if any(each.powers) or each.tag == "decibels":
            raise InputError(f"a function or an exponent can't take what is {each}.")
    return Dimension()


def _combined(a: Dimension, op: ast.operator, b: Dimension) -> Dimension:
    in_db = a.tag == "decibels", b.tag == "decibels"
    if isinstance(op, ast.Pow):
        return _of_numbers([a, b])
    if isinstance(op, ast.Add | ast.Sub):
        if a.powers != b.powers or (a.tag != b.tag and (any(in_db) or (a.tag and b.tag))):
            raise InputError(f"it adds what is {a} and what is {b}.")
        return a._replace(tag=a.tag or b.tag)
    is_quotient = isinstance(op, ast.Div)
    sign = -1 if is_quotient else 1
    product = Dimension(a.seconds + sign * b.seconds, watts=a.watts + sign * b.watts)
    if a.tag == b.tag and is_quotient:
        return product
    if in_db[1] and (is_quotient or in_db[0]):
        raise InputError("what is in dB can be added and scaled, but not multiplied by its like.")
    tags = {a.tag, b.tag}
    if tags == {"decibels", "ratio"}:
        raise InputError("it multiplies dB by %. Losses in series are two parts, or a sum of dB.")
    kept: Any = next((tag for tag in ("decibels", "angle") if tag in tags), "")
    return product._replace(tag="ratio" if tags == {"ratio"} else kept)
