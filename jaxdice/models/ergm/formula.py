"""Parse a statnet formula. Nothing in it is ever evaluated.

formula  = [name "~"] term {"+" term}
term     = name ["(" [argument {"," argument}] ")"] ["/" number]
argument = [name "="] value
value    = number | number ":" number | "c(" value {"," value} ")" | string | TRUE | FALSE | name
"""

import math
import re
from typing import Any, NamedTuple, NoReturn

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?P<name>[^\W\d][\w.]*)
      | (?P<string>'[^']*'|"[^"]*"|`[^`]*`|‘[^’]*’|“[^”]*”)
      | (?P<mark>\S)
    )""",
    re.VERBOSE,
)
_LOGICALS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}


class Call(NamedTuple):
    name: str
    args: tuple
    keywords: dict[str, Any]
    divisor: float
    text: str


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse_formula(formula: str) -> list[Call]:
    if not isinstance(formula, str):
        raise InputError('A formula is a string, such as "edges + kstar(2)".')
    limits.check_limit(
        "Characters in the formula", len(formula), limits.FORMULA_CHARACTERS, "Use fewer terms."
    )
    return _Parser(formula).formula()


class _Parser:
    def __init__(self, source: str) -> None:
        self.source, self.place = source, 0
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(source.rstrip())
            if (kind := match.lastgroup)
        ]

    def formula(self) -> list[Call]:
        if self.peek().kind == "name" and self.peek(1).text == "~":
            self.place += 1
        self.accept("~")
        calls = [self.term()]
        while self.accept("+"):
            calls.append(self.term())
        if self.peek().kind != "end":
            self.fail("'+' between terms")
        return calls

    def term(self) -> Call:
        start = self.peek().start
        name = self.expect("name", "a term, such as edges")
        args: list = []
        keywords: dict[str, Any] = {}
        if self.accept("(") and not self.accept(")"):
            self.argument(args, keywords)
            while self.accept(","):
                self.argument(args, keywords)
            self.close()
        divisor = self.number() if self.accept("/") else 1
        text = self.source[start : self.peek().start].strip()
        if not 1e-12 <= divisor <= 1e12:
            raise InputError(f"In {shown(text)}, divide by a number from 1e-12 to 1e12.")
        return Call(name, tuple(args), keywords, divisor, text)

    def argument(self, args: list, keywords: dict[str, Any]) -> None:
        if self.peek().kind != "name" or self.peek(1).text != "=":
            args.append(self.value())
            return
        name = self.peek().text
        if name in keywords:
            self.fail("each argument once")
        self.place += 2
        keywords[name] = self.value()

    def value(self) -> Any:
        if self.peek().text != "c" or self.peek(1).text != "(":
            return self.plain_value()
        self.place += 2
        parts = [self.plain_value()]
        while self.accept(","):
            parts.append(self.plain_value())
        self.close()
        return tuple(x for part in parts for x in (part if isinstance(part, tuple) else [part]))

    def plain_value(self) -> Any:
        self.accept("~")
        token = self.peek()
        if token.kind in ("string", "name"):
            self.place += 1
            is_string = token.kind == "string"
            return token.text[1:-1] if is_string else _LOGICALS.get(token.text, token.text)
        first = self.number()
        if not self.accept(":"):
            return first
        last = self.number()
        if not (isinstance(first, int) and isinstance(last, int) and 0 <= last - first < 1000):
            self.place -= 1
            self.fail("a short rising range of whole numbers, such as 2:4")
        return tuple(range(first, last + 1))

    def number(self) -> float:
        if self.peek().kind == "number" and not math.isfinite(float(self.peek().text)):
            self.fail("a smaller number")
        value = float(self.expect("number", "a number or a quoted name"))
        return int(value) if value.is_integer() else value

    def close(self) -> None:
        if not self.accept(")"):
            self.fail("',' or ')'")

    def peek(self, ahead: int = 0) -> _Token:
        place = self.place + ahead
        return (
            self.tokens[place] if place < len(self.tokens) else _Token("end", "", len(self.source))
        )

    def accept(self, mark: str) -> bool:
        found = self.peek().text == mark
        self.place += found
        return found

    def expect(self, kind: str, description: str) -> str:
        token = self.peek()
        if token.kind != kind:
            self.fail(description)
        self.place += 1
        return token.text

    def fail(self, expected: str) -> NoReturn:
        token = self.peek()
        found = "its end" if token.kind == "end" else shown(self.source[token.start :], 20)
        raise InputError(
            f"The formula cannot be read at character {token.start + 1}: expected {expected}, "
            f"but found {found}."
        )
