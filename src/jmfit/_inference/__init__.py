"""Covariances of the estimates, and what a fit says about its own health."""
