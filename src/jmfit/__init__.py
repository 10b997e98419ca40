"""Joint models of many longitudinal biomarkers and competing risks."""

from jmfit import datasets, metrics
from jmfit._errors import DataError, DataWarning, FormulaError
from jmfit._model import JointModel, jmfit
from jmfit._results.results import JointModelResults, load
from jmfit._simulation.from_parameters import simulate
from jmfit._version import __version__

__all__ = [
    "DataError",
    "DataWarning",
    "FormulaError",
    "JointModel",
    "JointModelResults",
    "__version__",
    "datasets",
    "jmfit",
    "load",
    "metrics",
    "simulate",
]
