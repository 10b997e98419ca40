"""Formula strings in, design matrices out. Nothing here runs a formula as Python."""
