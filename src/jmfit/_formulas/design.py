"""Design matrices whose columns are fixed by the data of the fit."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmfit._errors import DataError
from jmfit._formulas.evaluation import check_levels, evaluate, explained
from jmfit._formulas.formulaic_bridge import Product, contrast_coding, full_rank_products
from jmfit._formulas.functions import FACTORS, LOGICAL
from jmfit._formulas.learning import learn, levels_or_shape
from jmfit._formulas.syntax import Node
from jmfit._formulas.terms import Terms
from jmfit._formulas.values import Labels, Rows, Sample, listing
from jmfit._limits import MAX_COLUMNS
from jmfit._typing import Floats


@dataclass(frozen=True)
class Factor:
    """One expression of a design, and its columns."""

    node: Node
    names: list[str]  # of the numeric columns, or of one indicator per level
    levels: list[str] | None = None
    contrast: Floats | None = None  # (levels, levels - 1)
    contrast_names: list[str] | None = None

    def column_names(self, reduced: bool) -> list[str]:
        return self.contrast_names or [] if reduced else self.names

    def columns(self, rows: Rows, reduced: bool) -> Floats:
        """(columns, n); NaN where a value is missing."""
        value = evaluate(self.node, rows)
        with explained(self.node):
            if self.levels is None:
                if isinstance(value, Labels):
                    raise DataError(f"it holds the labels {listing(value.used())}, not numbers")
                return np.reshape(value, (len(self.names), rows.size))
            check_levels(value, self.levels)
        coding = (
            self.contrast if reduced and self.contrast is not None else np.eye(len(self.levels))
        )
        coding = np.vstack([coding, np.full(coding.shape[1], np.nan)])
        return coding.T[:, value.positions(self.levels)]


@dataclass(frozen=True)
class Design:
    factors: tuple[Factor, ...]
    products: tuple[Product, ...]

    @classmethod
    def learn(
        cls, terms: Terms, sample: Sample, labelled: Collection[str], logical: Collection[str]
    ) -> "Design":
        """`labelled` and `logical` name the columns that hold labels, and True or False."""
        factors = tuple(_learn_factor(node, sample, labelled, logical) for node in terms.factors)
        products = full_rank_products(terms.terms, tuple(f.levels is not None for f in factors))
        widths = [
            math.prod(len(factors[at].column_names(reduced)) for at, reduced in product)
            for product in products
        ]
        if sum(widths) > MAX_COLUMNS:
            widest = ":".join(factors[at].node.text for at, _ in products[int(np.argmax(widths))])
            raise DataError(
                f"The design would have {sum(widths):,} columns, {max(widths):,} of them for "
                f"{widest!r}; the limit is {MAX_COLUMNS}. Merge levels or drop interactions."
            )
        return cls(factors, products)

    def without_intercept(self) -> "Design":
        return Design(self.factors, tuple(product for product in self.products if product))

    @property
    def nodes(self) -> list[Node]:
        return [factor.node for factor in self.factors]

    @cached_property
    def names(self) -> list[str]:
        """Within a product the first factor varies fastest, as in R and formulaic."""
        names = []
        for product in self.products:
            parts = [self.factors[at].column_names(reduced) for at, reduced in reversed(product)]
            names += [":".join(name[::-1]) or "Intercept" for name in itertools.product(*parts)]
        return names

    def matrix(self, rows: Rows, out: Floats | None = None) -> Floats:
        """(columns, n)"""
        out = np.empty((len(self.names), rows.size)) if out is None else out
        needed = dict.fromkeys(part for product in self.products for part in product)
        coded = {part: self.factors[part[0]].columns(rows, part[1]) for part in needed}
        at = 0
        for product in self.products:
            block = coded[product[0]] if product else np.ones((1, 1))
            for part in product[1:]:
                width = len(block) * len(coded[part])
                with np.errstate(all="ignore"):
                    block = (coded[part][:, None] * block).reshape(width, rows.size)
            out[at : at + len(block)] = block
            at += len(block)
        return out


def _is_logical(node: Node, logical: Collection[str]) -> bool:
    if node.is_call("(", "I", *FACTORS):
        return len(node.children) == len(node.args) >= 1 and _is_logical(node.args[0], logical)
    return node.is_call(*LOGICAL) or (node.kind == "column" and node.value in logical)


def _learn_factor(
    node: Node, sample: Sample, labelled: Collection[str], logical: Collection[str]
) -> Factor:
    node = learn(node, sample)
    if node.kind == "constant":
        raise DataError(f"The term {node.text} is one number, not a column. Remove it.")
    is_plain = node.kind == "column" and node.value not in labelled
    levels = () if is_plain else levels_or_shape(node, sample)
    if isinstance(levels, tuple):
        suffixes = [f"[{at + 1}]" for at in range(levels[0])] if levels else [""]
        return Factor(node, [node.text + suffix for suffix in suffixes])
    if len(levels) > MAX_COLUMNS:
        raise DataError(
            f"{node.text!r} has {len(levels):,} levels ({listing(levels, 3)}); the limit is "
            f"{MAX_COLUMNS} columns. If it is a number or an id, do not make it a factor."
        )
    if len(levels) < 2:
        raise DataError(
            f"{node.text!r} is constant ({listing(levels)}) on the rows used. Remove the term."
        )
    options = [child.value for child in node.children if isinstance(child.value, dict)]
    kind, base = (options[0]["contrast"], options[0]["base"]) if options else ("treatment", None)
    if base not in (None, *levels):
        raise DataError(f"{node.text}: {base!r} is not among {listing(levels, 10)}.")
    shown = levels
    if _is_logical(node, logical):
        shown = [str(level == "1") for level in levels]
        base = base and str(base == "1")
    contrast, suffixes = contrast_coding(kind, base, shown)
    names = [f"{node.text}[{level}]" for level in shown]
    return Factor(node, names, levels, contrast, [node.text + suffix for suffix in suffixes])
