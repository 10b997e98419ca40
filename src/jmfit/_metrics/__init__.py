"""Accuracy of risks under competing risks and censoring, on arrays."""
