"""The package's errors and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class FormulaError(ValueError):
    """A formula cannot be read, or asks for something that is not supported."""

    __module__ = "jmfit"


class DataError(ValueError):
    """The data cannot be used as they are. The message names the cause and a remedy."""

    __module__ = "jmfit"


class DataWarning(UserWarning):
    """Some of the data were left out, or do not reach as far as the request."""

    __module__ = "jmfit"


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside the package, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_convergence(message: str) -> None:
    """Warn with statsmodels' class, which is slow to import and seldom needed."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)
