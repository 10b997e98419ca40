"""All use of formulaic: term algebra, full-rank coding, contrasts and its cubic splines.

It sees placeholders and arrays only, never a user's names or expressions.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jmfit._errors import FormulaError
from jmfit._typing import Floats

Product = tuple[tuple[int, bool], ...]  # each factor, and whether its coding drops a level

CONTRASTS = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly"}
CONTRASTS |= {"Diff": "diff", "contr.SAS": "SAS"}
CONTRASTS |= {f"contr.{name}": name for name in ("treatment", "sum", "helmert", "poly", "diff")}


@lru_cache(maxsize=256)
def expand_terms(algebra: str) -> tuple[tuple[int, ...], ...]:
    """The terms of a formula in placeholders ``v0, v1, ...``; the intercept is ``()``."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms: Any = Formula(algebra)
    except FormulaicError as error:
        raise FormulaError(str(error).splitlines()[0]) from None
    return tuple(tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in terms)


@lru_cache(maxsize=256)
def full_rank_products(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[Product, ...]:
    """Which products of which codings span the terms, none of them twice."""
    if not any(categorical):
        return tuple(tuple((factor, False) for factor in term) for term in terms)
    from formulaic import model_matrix

    frame = pd.DataFrame(
        {
            f"v{i}": pd.Categorical(["a", "b"]) if is_factor else [0.0, 1.0]
            for i, is_factor in enumerate(categorical)
        }
    )
    algebra = " + ".join(["0", *(":".join(f"v{i}" for i in term) or "1" for term in terms)])
    spec: Any = model_matrix(algebra, frame, context={}).model_spec
    return tuple(
        tuple((int(scoped.factor.expr[1:]), scoped.reduced) for scoped in product.factors)
        for term in spec.structure
        for product in term.scoped_terms
    )


def contrast_coding(name: str, base: str | None, levels: list[str]) -> tuple[Floats, list[str]]:
    """The (levels, levels - 1) coding matrix, and the suffixes of its columns' names."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    contrasts = getattr(ContrastsRegistry, name)(**({} if base is None else {"base": base}))
    template = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), dtype=float)
    return matrix, [template.format(name="", field=field) for field in fields]


def cubic_spline(name: str, x: Floats, state: dict[str, Any], options: dict[str, Any]) -> Floats:
    """formulaic's ``cr`` or ``cc``, (columns, n). An empty `state` is filled from `x`."""
    from formulaic.transforms import TRANSFORMS

    transform: Any = TRANSFORMS[name]
    return np.array(list(transform(x, _state=state, **options).values()))
