"""Exact summaries of a numeric expression over rows that are never all in one place."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from jmfit._errors import DataError
from jmfit._formulas.values import Result, Rows, Sample
from jmfit._typing import Floats

_SKETCH = 512  # order statistics that each part reports


@dataclass(frozen=True)
class Numbers:
    """The finite values of an expression over a sample."""

    sample: Sample
    evaluate: Callable[[Rows], Floats]

    def map(self, work: Callable[[Floats], Result]) -> Iterable[Result]:
        evaluate = self.evaluate

        def on_rows(rows: Rows) -> list[Result]:
            values = evaluate(rows)
            values = values[np.isfinite(values)]
            return [work(values)] if len(values) else []

        results = [result for part in self.sample.map(on_rows) for result in part]
        if not results:
            raise DataError("it has no finite values")
        return results

    def between(self, low: float, high: float) -> "Numbers":
        evaluate = self.evaluate
        return Numbers(self.sample, lambda rows: (x := evaluate(rows))[(x >= low) & (x <= high)])

    def total(self, work: Callable[[Floats], Iterable[float]]) -> Floats:
        return np.sum(list(self.map(lambda x: list(work(x)))), axis=0)

    def extremes(self) -> tuple[float, float]:
        ends = np.array(list(self.map(lambda x: (x.min(), x.max()))))
        return float(ends.min()), float(ends.max())

    def mean(self) -> float:
        total, count = self.total(lambda x: (x.sum(), len(x)))
        return float(total / count)

    def spread(self, center: float, ddof: int = 1) -> float:
        squares, count = self.total(lambda x: (((x - center) ** 2).sum(), len(x)))
        return float(np.sqrt(squares / max(count - ddof, 1)))

    def distinct(self) -> Floats:
        return np.unique(np.concatenate(list(self.map(np.unique))))

    def quantiles(self, probabilities: Floats) -> Floats:
        """R's default quantiles. A first pass brackets each one, and a second counts inside."""
        sketches = list(self.map(_sketch))
        points = np.concatenate([points for points, _ in sketches])
        order = np.argsort(points)
        points = points[order]
        # At least this many values are at or below each point, and fewer than `slack` more below.
        below = np.cumsum(np.concatenate([weights for _, weights in sketches])[order])
        slack = sum(weights.max() for _, weights in sketches)
        ranks = (below[-1] - 1) * np.asarray(probabilities, dtype=float)
        lows = points[np.maximum(np.searchsorted(below, ranks - slack) - 1, 0)]
        highs = points[np.minimum(np.searchsorted(below, ranks + 2), len(points) - 1)]
        brackets = list(zip(lows, highs, strict=True))
        parts = list(self.map(lambda x: [_inside(x, *bracket) for bracket in brackets]))
        quantiles = []
        for rank, found in zip(ranks, zip(*parts, strict=True), strict=True):
            values, counts = (np.concatenate([part[i] for part in found]) for i in (1, 2))
            order = np.argsort(values)
            reached = sum(part[0] for part in found) + np.cumsum(counts[order])
            pair = np.searchsorted(reached, [np.floor(rank), np.ceil(rank)], side="right")
            low, high = values[order][pair]
            quantiles.append(low + (rank - np.floor(rank)) * (high - low))
        return np.array(quantiles)


def _sketch(x: Floats) -> tuple[Floats, Floats]:
    """Evenly spaced order statistics with both extremes, and the values that each stands for."""
    ranks = np.unique(np.linspace(0, len(x) - 1, _SKETCH).astype(int))
    return np.sort(x)[ranks], np.diff(ranks, prepend=-1).astype(float)


def _inside(x: Floats, low: float, high: float) -> tuple[int, Floats, np.ndarray]:
    return int((x < low).sum()), *np.unique(x[(x >= low) & (x <= high)], return_counts=True)
