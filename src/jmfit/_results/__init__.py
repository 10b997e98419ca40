"""Labelled results, and everything that is read off them."""
