"""Data from given or fitted parameters."""
