"""Frames in, arrays out. Fitting and prediction both read their data here."""
