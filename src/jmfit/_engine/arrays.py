"""What the engine is given: per-subject cross-products and follow-up, in working units."""

from dataclasses import dataclass

from jmfit._typing import Floats, Ints


@dataclass(frozen=True)
class CrossProducts:
    """Each subject's sufficient statistics for every marker.

    With ``U = [Z X]`` of width ``m``, a subject's row of ``table`` holds for marker ``g``

    - from ``design_start[g]``: the lower triangle of ``U'U`` by rows, then the number of rows;
    - from ``response_start[g]``: ``U'y`` (``m`` numbers), then ``y'y``.

    Markers with the same design on the same rows share one ``design_start``.
    """

    table: Floats  # (subjects, width), C order; zeros where a marker was never measured
    n_random: Ints  # (markers,) columns of Z, at least 1
    n_fixed: Ints  # (markers,) columns of X, possibly 0
    design_start: Ints  # (markers,)
    response_start: Ints  # (markers,)


@dataclass(frozen=True)
class FollowUp:
    """Intervals (start, stop] at risk, sorted by subject and then time; every subject has one."""

    subject: Ints  # (rows,) row of `CrossProducts.table`
    start: Floats  # (rows,) -inf where there is no entry time
    stop: Floats  # (rows,)
    cause: Ints  # (rows,) 0-based cause of the event at `stop`, or -1
    strata: tuple[Ints, ...]  # per cause (rows,), 0-based; all zeros without strata
    covariates: tuple[Floats, ...]  # per cause (rows, columns), C order, possibly 0 columns
