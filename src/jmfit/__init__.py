"""Joint models of many longitudinal biomarkers and competing risks."""

from jmfit._errors import DataError, DataWarning, FormulaError

__all__ = ["DataError", "DataWarning", "FormulaError"]
