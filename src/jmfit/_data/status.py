"""Tell censoring from causes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jmfit._errors import DataError
from jmfit._formulas.values import Column, Labels, as_labels, label_of, listing, merge_levels
from jmfit._limits import MAX_CAUSES
from jmfit._typing import Ints

_CENSORED = ("0", "alive", "censored")


def _status_labels(status: Column, name: str) -> Labels:
    if not isinstance(status, Labels):
        values = np.unique(status)
        if len(values) > MAX_CAUSES + 10 or not np.isfinite(values).all():
            _refuse_many(name, values)
    return as_labels(status)


def _refuse_many(name: str, values: Any) -> None:
    raise DataError(
        f"The status {name!r} has {len(values):,} different values, such as "
        f"{listing(values[-4:])}; the limit is {MAX_CAUSES} causes. Is it the right column? The "
        "order is Surv(time, status)."
    )


def find_causes(status: Column, name: str, censored: Any) -> tuple[list[str], list[str]]:
    """The labels of the causes in order, and the labels that mean censored."""
    labels = _status_labels(status, name)
    found = merge_levels([labels], labels.used())
    if censored is None:
        meant = [label for label in labels.levels if label.lower() in _CENSORED]
        if not meant and len(found) > MAX_CAUSES:
            _refuse_many(name, found)
        if not meant and len(found) > 1:
            example = float(found[0]) if labels.order == "number" else found[0]
            raise DataError(
                f"Cannot tell which value of {name!r} means censored: it has {listing(found, 10)}. "
                f"Say which, as with censored={example!r}, or censored=[] if no one is."
            )
        meant = [*meant, *(label for label in _CENSORED if label not in meant)]
    else:
        is_many = isinstance(censored, Iterable) and not isinstance(censored, str)
        meant = [label_of(value).strip() for value in (censored if is_many else [censored])]
        # With no one censored, 0 is still the natural thing to say of numeric codes.
        is_unused_zero = meant == ["0"] and labels.order == "number"
        if meant and not is_unused_zero and not set(meant) & set(labels.levels):
            raise DataError(
                f"censored={censored!r} does not occur in {name!r}, which has "
                f"{listing(found, 10)}. Correct it, or pass censored=[] if no one is censored."
            )
    causes = [label for label in found if label not in meant]
    if not causes:
        raise DataError(f"There are no events: {name!r} is {listing(found)} for every subject.")
    if len(causes) > MAX_CAUSES:
        _refuse_many(name, found)
    return causes, meant


def cause_codes(status: Column, name: str, causes: list[str], censored: list[str]) -> Ints:
    """Each row's cause, counted from 0, or -1 if it is censored."""
    labels = _status_labels(status, name)
    known = {*causes, *censored}
    if unknown := [x for x in labels.used() if x not in known and x.lower() not in censored]:
        raise DataError(
            f"The status {name!r} has the values {listing(unknown)}, which the fit did not have. "
            f"Its causes are {listing(causes, 10)}."
        )
    return labels.positions(causes)
