"""Decide what each name in an expression means: a column, a constant or a function."""

import sys
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd

from jmfit._errors import FormulaError, caller_frame
from jmfit._formulas.bases import AGGREGATES, BASES
from jmfit._formulas.evaluation import fold_constants, map_children
from jmfit._formulas.formulaic_bridge import CONTRASTS
from jmfit._formulas.functions import CONSTANTS, FUNCTIONS, UNSUPPORTED, WEAK_CONSTANTS
from jmfit._formulas.syntax import Node
from jmfit._formulas.values import label_of

_ABSENT = object()
_LIBRARIES = {"numpy", "scipy", "pandas", "formulaic", "patsy"}
_METHODS = {
    "mean",
    "std",
    "var",
    "min",
    "max",
    "median",
    "quantile",
    "isin",
    "clip",
    "abs",
    "round",
}


def caller_variables() -> Mapping[str, Any]:
    """The variables in view where the package was called."""
    frame = caller_frame()[0] or sys._getframe()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def is_known(function: str) -> bool:
    return function in FUNCTIONS or function in BASES or function in AGGREGATES


class UsedVariables(dict[str, Any]):
    """The caller's constants and functions that the formulas use. It pickles lambdas too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_variables, (cloudpickle.dumps(dict(self)),)


def _unpickle_variables(pickled: bytes) -> UsedVariables:
    return UsedVariables(cloudpickle.loads(pickled))


@dataclass(frozen=True)
class Binder:
    """Columns come first, as in R. The caller's constants are copied, so later changes are safe."""

    columns: Collection[str]
    variables: Mapping[str, Any]
    no_such_column: Callable[[str], NoReturn]
    used: UsedVariables

    def bind(self, node: Node) -> Node:
        """Bind an expression that must vary with the data."""
        bound = self._bind(node)
        if not any(part.kind == "column" for part in bound.walk()):
            for part in node.walk():
                if part.kind == "name":
                    self.no_such_column(part.value)
            raise FormulaError(f"{node.text!r} uses no column of the data.")
        return bound

    def _variable(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        head, *path = name.split(".")
        value = self.variables.get(head, np if head == "np" else _ABSENT)
        for attribute in path:
            value = _ABSENT if attribute.startswith("_") else getattr(value, attribute, _ABSENT)
        return value

    def _bind(self, node: Node) -> Node:
        if node.kind == "name":
            return self._bind_name(node)
        if node.kind != "call":
            return node
        name = node.value
        if name in UNSUPPORTED and (name != "s" or not callable(self._variable(name))):
            raise FormulaError(f"{node.text}: {name} is not supported here. {UNSUPPORTED[name]}")
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0].value, str):
            return self._bind_name(Node("name", node.args[0].value, node.text))
        column, _, method = name.rpartition(".")
        if column in self.columns and method in _METHODS:
            node = replace(node, value=method, args=(Node("name", column, column), *node.args))
            return fold_constants(map_children(node, self._bind))
        node = map_children(node, self._bind)
        if name in CONTRASTS:
            return _contrast(node)
        function = self._variable(name)
        is_own = isinstance(function, FunctionType) and (
            (function.__module__ or "").split(".")[0] not in _LIBRARIES
        )
        if is_known(name) and not is_own:
            return fold_constants(node)
        if not callable(function):
            raise FormulaError(
                f"{node.text}: the function {name!r} is not supported and is not defined where "
                "jmfit was called. Define it there, pass it in context=, or compute the column "
                "beforehand."
            )
        self.used[name] = function
        return fold_constants(replace(node, kind="caller", function=function))

    def _bind_name(self, node: Node) -> Node:
        name = node.value
        if name in self.columns:
            return replace(node, kind="column", text=name if node.text[0] == "`" else node.text)
        if name in CONTRASTS:
            return _contrast(node)
        value = CONSTANTS[name] if name in CONSTANTS else _plain(self._variable(name))
        if value is _ABSENT:
            value = WEAK_CONSTANTS[name] if name in WEAK_CONSTANTS else self.no_such_column(name)
        elif name not in CONSTANTS:
            self.used[name] = value
        return Node("constant", value, node.text)


def _plain(value: Any) -> Any:
    """A copy of a number, a string or a short sequence of them; anything else counts as absent."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _plain(value.item())
    if isinstance(value, list | tuple | set | range | np.ndarray | pd.Series | pd.Index):
        items = [_plain(item) for item in value] if len(value) <= 10_000 else [_ABSENT]
        if all(isinstance(item, bool | int | float | str) for item in items):
            return items
    return _ABSENT


def _contrast(node: Node) -> Node:
    name, options = CONTRASTS[node.value], node.children
    has_base = name in ("treatment", "SAS") and len(options) == 1 and options[0].kind == "constant"
    if options and not (has_base and all(key in ("base", "reference") for key, _ in node.keywords)):
        raise FormulaError(f"{node.text}: the only option supported is a treatment's base level.")
    base = label_of(options[0].value) if options else None
    return Node("constant", {"contrast": name, "base": base}, node.text)
