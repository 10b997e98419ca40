"""Dynamic prediction, and how well it does."""
