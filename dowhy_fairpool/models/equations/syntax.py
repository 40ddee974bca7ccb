"""Parse equations into trees. The grammar is the allow-list: Python never sees the text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...errors import FairPoolError, prefixed
from ...structure.text import straighten, unquote

MAX_CHARACTERS = 1_000_000
MAX_VARIABLES = 5_000
MAX_TOKENS = 10_000
MAX_NESTING = 60

_NAME_PART = r"[\w\x80-\U0010ffff]"
_TOKEN = re.compile(
    r"(?P<space>[ \t]+|\\\n)|(?P<newline>\n)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf'|(?P<word>{_NAME_PART}+)|(?P<name>`[^`\n]+`)|(?P<text>"(?:[^"\\\n]|\\.)*")'
    r"|(?P<mark>\*\*|//|[<>=!]=|[-+*/%^<>=~()\[\]{},:])|(?P<stray>.)"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_KEYWORDS = ("if", "else", "and", "or", "not")
# How tightly each operator binds; a sign sits between products and powers.
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_BINDING = (
    {"if": _IF, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "^": _POWER, "**": _POWER}
    | dict.fromkeys(_COMPARISONS, _COMPARE)
    | dict.fromkeys(("*", "/", "//", "%"), _PRODUCT)
)


class Node:
    """A piece of an expression: its kind, what it holds, and its parts."""

    def __init__(self, kind: str, content: Any = None, *parts: Node) -> None:
        self.kind = kind
        self.content = content
        self.parts = parts
        self.depth: int = 1 + max((part.depth for part in parts), default=0)
        if self.depth > MAX_NESTING:
            raise _too_deep()

    def names(self) -> Iterator[str]:
        """Yield the names used as values."""
        if self.kind == "name":
            yield self.content
        for part in self.parts:
            yield from part.names()


@dataclass(frozen=True)
class Statement:
    """One variable's line."""

    name: str
    latent: bool
    line: int
    expression: Node
    #: Its tokens on one line, which parse to the same statement.
    text: str

    @property
    def place(self) -> str:
        """Where it stands, for a message."""
        return f"Line {self.line}, variable {self.name!r}"


class _Token(NamedTuple):
    kind: str
    text: str


def parse(text: str) -> dict[str, Statement]:
    """Return the statements by variable."""
    if len(text) > MAX_CHARACTERS:
        raise FairPoolError(
            f"The equations are past the limit of {MAX_CHARACTERS:,} characters. Shorten them."
        )
    statements: dict[str, Statement] = {}
    for line, tokens in _logical_lines(straighten(text, r"#[^\n]*", long_dash="—")):
        statement = _Parser(tokens).statement(line)
        if statement.name in statements:
            raise FairPoolError(
                f"{statement.place}: it is already defined on line "
                f"{statements[statement.name].line}. Keep one definition."
            )
        statements[statement.name] = statement
        if len(statements) > MAX_VARIABLES:
            raise FairPoolError(
                f"{statement.place}: past the limit of {MAX_VARIABLES:,} variables. Use fewer."
            )
    if not statements:
        raise FairPoolError("The text holds no equation. Write lines such as 'Y = X + 1'.")
    return statements


def _logical_lines(text: str) -> Iterator[tuple[int, list[_Token]]]:
    """Yield each statement's first line and tokens. It goes on while a bracket is open."""
    tokens: list[_Token] = []
    line = first = 1
    depth = 0
    for match in _TOKEN.finditer(text + "\n"):
        kind = match.lastgroup or ""
        word = match[0]
        if kind == "newline" and depth <= 0 and tokens:
            yield first, tokens
            tokens = []
            depth = 0
        elif kind not in ("space", "newline"):
            if kind == "word" and "—" in word:
                raise FairPoolError(
                    f"Line {line}: a long dash may stand for one minus sign or two. Type '-'."
                )
            first = first if tokens else line
            tokens.append(_Token(kind, word))
            depth += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if len(tokens) > MAX_TOKENS:
                raise FairPoolError(
                    f"Line {first}: the equation is past the limit of {MAX_TOKENS:,} tokens. "
                    "Split it over several variables, or close its brackets."
                )
        line += word.count("\n")
    if tokens:
        yield first, tokens


def _too_deep() -> FairPoolError:
    return FairPoolError(
        f"It is nested past the limit of {MAX_NESTING} levels. Split it over several variables."
    )


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = [_Token("end", "the end of the line"), *tokens[::-1]]
        self._depth = 0

    def statement(self, line: int) -> Statement:
        text = " ".join(token.text for token in self._tokens[:0:-1])
        latent = self._next.text == "latent" and self._tokens[-2].kind in ("word", "name")
        with prefixed(f"Line {line}"):
            if latent:
                self._tokens.pop()
            name = self._name("a variable's name")
            if not (self._skip("=") or self._skip("~")):
                raise self._unexpected(
                    f"'=' after {name!r}", "Put a name with spaces or hyphens between backticks"
                )
        with prefixed(f"Line {line}, variable {name!r}"):
            expression = self._expression(_IF)
            if self._next.kind != "end":
                raise self._unexpected("an operator or the end of the line")
        return Statement(name, latent, line, expression, text)

    @property
    def _next(self) -> _Token:
        return self._tokens[-1]

    def _skip(self, text: str) -> bool:
        found = self._next.text == text
        if found:
            self._tokens.pop()
        return found

    def _expect(self, text: str) -> None:
        if not self._skip(text):
            raise self._unexpected(repr(text))

    def _unexpected(self, wanted: str, remedy: str = "") -> FairPoolError:
        found = self._next.text if self._next.kind == "end" else repr(self._next.text[:40])
        remedy = remedy or (
            "Write decimals with a point"
            if self._next.text == ","
            else "Only arithmetic, comparisons, and/or/not, if/else, functions and distributions "
            "are allowed; check the brackets and quotes"
        )
        return FairPoolError(f"expected {wanted}, but found {found}. {remedy}.")

    def _name(self, wanted: str) -> str:
        kind, text = self._next
        plain = kind == "word" and text not in _KEYWORDS and text not in ("True", "False")
        if not (kind == "name" or (plain and re.sub("[\u200c\u200d]", "", text).isidentifier())):
            remedy = "Put an unusual name between backticks" if kind in ("word", "text") else ""
            raise self._unexpected(wanted, remedy)
        self._tokens.pop()
        return text if plain else text[1:-1]

    def _expression(self, least: int) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise _too_deep()
        left = self._operand(least)
        while (binding := _BINDING.get(self._next.text, -1)) >= least:
            left = self._continued(left, binding)
        self._depth -= 1
        return left

    def _continued(self, left: Node, binding: int) -> Node:
        if binding == _IF:
            self._tokens.pop()
            condition = self._expression(_OR)
            self._expect("else")
            return Node("if", None, condition, left, self._expression(_IF))
        if binding == _POWER:
            self._tokens.pop()
            return Node("product", ["^"], left, self._expression(_SIGN))
        # Operators of one level make one flat node, so a long sum is not a deep one.
        operators = []
        parts = [left]
        while _BINDING.get(self._next.text) == binding:
            operators.append(self._tokens.pop().text)
            parts.append(self._expression(binding + 1))
        if binding != _SUM and len(parts) > MAX_NESTING:
            raise _too_deep()
        kinds = {_OR: "logic", _AND: "logic", _COMPARE: "compare", _SUM: "sum", _PRODUCT: "product"}
        return Node(kinds[binding], operators, *parts)

    def _operand(self, least: int) -> Node:
        kind, text = self._next
        if text == "not" and least <= _NOT:
            self._tokens.pop()
            return Node("not", None, self._expression(_NOT))
        if text in ("+", "-"):
            self._tokens.pop()
            return Node("sign", text, self._expression(_SIGN))
        if kind in ("number", "text") or text in ("True", "False"):
            self._tokens.pop()
            if kind == "text":
                return Node("text", unquote(text))
            return Node("number", float(text if kind == "number" else text == "True"))
        if self._skip("("):
            inner = self._expression(_IF)
            self._expect(")")
            return inner
        if self._skip("["):
            return Node("list", None, *(self._expression(_IF) for _ in self._items("]")))
        if self._skip("{"):
            return Node("dict", None, *(part for _ in self._items("}") for part in self._pair()))
        name = self._name("a number, a name or '('")
        return self._call(name) if self._skip("(") else Node("name", name)

    def _items(self, closing: str) -> Iterator[None]:
        while not self._skip(closing):
            yield None
            if not self._skip(",") and self._next.text != closing:
                raise self._unexpected(f"',' or {closing!r}")

    def _pair(self) -> tuple[Node, Node]:
        key = self._expression(_IF)
        self._expect(":")
        return key, self._expression(_IF)

    def _call(self, name: str) -> Node:
        keywords: list[str | None] = []
        arguments = []
        for _ in self._items(")"):
            named = self._next.kind == "word" and self._tokens[-2].text == "="
            keywords.append(self._tokens.pop().text if named else None)
            if named:
                self._tokens.pop()
            arguments.append(self._expression(_IF))
        return Node("call", (name, keywords), *arguments)
