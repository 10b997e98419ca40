"""Joint models of many longitudinal biomarkers and competing risks."""

from jmfit import datasets
from jmfit._errors import DataError, DataWarning, FormulaError
from jmfit._model import JointModel, jmfit
