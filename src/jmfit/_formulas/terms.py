"""The terms on a formula's right side, and the expressions that they multiply."""

from collections.abc import Callable
from dataclasses import dataclass

from jmfit._errors import FormulaError
from jmfit._formulas.formulaic_bridge import expand_terms
from jmfit._formulas.syntax import Node

_ALGEBRA = ("+", "-", "*", "/", ":", "%in%")
_MOST_CROSSED = 8  # factors joined by '*', which doubles the terms each time


def signed_parts(node: Node) -> list[tuple[str, Node]]:
    """The summands of a right side, each with its sign."""
    if node.is_call("+"):
        return [part for summand in node.args for part in signed_parts(summand)]
    if node.is_call("-"):
        before = signed_parts(node.args[0]) if len(node.args) == 2 else []
        return [*before, ("-", node.args[-1])]
    return [("+", node)]


@dataclass(frozen=True)
class Terms:
    factors: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]  # indices into `factors`; the intercept is ()

    @classmethod
    def of(cls, parts: list[tuple[str, Node]]) -> "Terms":
        found: dict[str, Node] = {}
        algebra = " ".join(["1", *(f"{sign} {_algebra(node, found)}" for sign, node in parts)])
        try:
            terms = expand_terms(algebra)
        except FormulaError as error:
            text = " ".join(f"{sign} {node.text}" for sign, node in parts).removeprefix("+ ")
            raise FormulaError(f"Cannot expand the terms {text!r}: {error}") from None
        used = sorted({factor for term in terms for factor in term})
        nodes = list(found.values())
        return cls(
            tuple(nodes[factor] for factor in used),
            tuple(tuple(used.index(factor) for factor in term) for term in terms),
        )

    def map_nodes(self, change: Callable[[Node], Node]) -> "Terms":
        return Terms(tuple(map(change, self.factors)), self.terms)


def _algebra(node: Node, found: dict[str, Node]) -> str:
    """`node` with a placeholder for each expression, which is added to `found`."""
    if node.is_call("("):
        return f"({_algebra(node.args[0], found)})"
    if node.is_call("^", "**"):
        base, power = node.args
        if not base.without_parentheses().is_call(*_ALGEBRA) or power.value not in range(1, 5):
            raise FormulaError(
                f"In a formula, '^' crosses the terms of a sum up to order 4, so {node.text!r} "
                f"is no power. Write I({node.text}) for the power."
            )
        return f"{_algebra(base, found)} ** {int(power.value)}"
    if node.is_call(*_ALGEBRA):
        if node.value not in "+-" and any(part.kind == "constant" for part in node.args):
            raise FormulaError(f"{node.text!r} is arithmetic: write I({node.text}).")
        if node.is_call("%in%") and node.args[1].is_call("c"):
            return _placeholder(node, found)
        if node.is_call("*") and sum(part.is_call("*") for part in node.walk()) >= _MOST_CROSSED:
            raise FormulaError(f"{node.text!r} crosses more than {_MOST_CROSSED} variables.")
        parts = [_algebra(part, found) for part in node.args]
        return f" {node.value} ".join(parts) if len(parts) > 1 else node.value + parts[0]
    if node.kind == "constant":
        if node.value not in (0, 1):
            raise FormulaError(f"The constant {node.text} is not a term: only 0 and 1 are.")
        return str(int(node.value))
    if node.is_call("|", "||") and not any(part.is_call("==", "<", ">") for part in node.walk()):
        raise FormulaError(f"({node.text}) must be a term of its own, added with '+'.")
    if node.kind == "name" and node.value == ".":
        raise FormulaError("'.' for all other columns is not supported. Name the columns.")
    return _placeholder(node, found)


def _placeholder(node: Node, found: dict[str, Node]) -> str:
    key = node.value if node.kind == "name" else node.text
    found.setdefault(key, node)
    return f"v{list(found).index(key)}"
