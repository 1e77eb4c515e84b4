"""Conditions on a table's rows. They look like Python, but are only parsed: nothing in them is ever executed."""

import ast
import operator
import re
from functools import reduce
from typing import Any

import pandas as pd

from hpcplan.errors import InputError
from hpcplan.model.names import suggest

_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_WORDS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "~": " not ", "=": "=="}
_TOKENS = r"""'[^']*'|"[^"]*"|`[^`]*`|[<>=!]=|&&?|\|\|?|[~=]"""
_EXAMPLE = """write a condition such as "thq > 1 and optimizer in ['thq', 'eigenvalue']\""""


def matches(table: pd.DataFrame, condition: str) -> pd.Series:
    try:
        return _Condition(table, condition).truth()
    except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        raise InputError(f"cannot read the condition; {_EXAMPLE}", "--where") from error


class _Condition:
    def __init__(self, table: pd.DataFrame, text: str) -> None:
        self._table = table
        self._quoted: dict[str, str] = {}
        # Dotted names go in backticks too, since parts such as `0` are not Python.
        dotted = sorted((re.escape(name) for name in table if "." in name), key=len, reverse=True)
        tokens = "|".join([_TOKENS, *(rf"(?<![\w.]){name}(?![\w.])" for name in dotted)])
        self._tree = ast.parse(re.sub(tokens, self._respell, text).strip(), mode="eval")

    def _respell(self, match: re.Match[str]) -> str:
        token = match[0]
        if token[0] != "`" and token not in self._table:
            return _WORDS.get(token, token)
        name = f"_column_{len(self._quoted)}"
        self._quoted[name] = token.strip("`")
        return name

    def truth(self, node: ast.expr | None = None) -> pd.Series:
        value = self._value(node or self._tree.body)
        if not pd.api.types.is_bool_dtype(value):
            raise InputError(f"that is a value, not a condition; {_EXAMPLE}", "--where")
        return value

    def _value(self, node: ast.expr) -> pd.Series:
        match node:
            case ast.Constant(value=bool() | str() as constant):
                return pd.Series(constant, self._table.index)
            case ast.Constant(value=int() | float() as number):
                return pd.Series(float(number), self._table.index)
            case ast.Name(id=name):
                return self._column(self._quoted.get(name, name))
            case ast.BoolOp(op=op, values=values):
                return reduce(operator.and_ if isinstance(op, ast.And) else operator.or_, map(self.truth, values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self.truth(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._number(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self._number(left), self._number(right))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                return reduce(operator.and_, map(self._compare, [left, *rest], ops, rest))
        raise self._refusal(node)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> pd.Series:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
            none = pd.Series(False, self._table.index)
            found = reduce(operator.or_, (self._compare(left, ast.Eq(), item) for item in right.elts), none)
            return found if isinstance(op, ast.In) else ~found
        if type(op) not in _COMPARISONS:
            raise self._refusal(right)
        sides: list[Any] = [self._value(left), self._value(right)]
        is_mixed = any(side.dtype == object for side in sides) and isinstance(op, ast.Eq | ast.NotEq)
        if len({pd.api.types.is_numeric_dtype(side) for side in sides}) > 1 and not is_mixed:
            pair = f"{ast.unparse(left)} with {ast.unparse(right)}"
            raise InputError(f"cannot compare {pair}; put text in quotes, and numbers in none", "--where")
        return _COMPARISONS[type(op)](*sides)

    def _number(self, node: ast.expr) -> pd.Series:
        value = self._value(node)
        if not pd.api.types.is_numeric_dtype(value):
            raise InputError(f"{ast.unparse(node)} is not a number", "--where")
        return value.astype(float)

    def _column(self, name: str) -> pd.Series:
        if name in ("true", "false"):
            return pd.Series(name == "true", self._table.index)
        if name not in self._table:
            problem = f"there is no column '{name}' (text goes in quotes); {suggest(name, self._table)}"
            raise InputError(problem, "--where")
        return self._table[name]

    def _refusal(self, node: ast.expr) -> InputError:
        return InputError(f"{ast.unparse(node)} is not allowed here; {_EXAMPLE}", "--where")
