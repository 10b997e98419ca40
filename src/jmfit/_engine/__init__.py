"""The fit on arrays: no frames, no names, no printing."""
