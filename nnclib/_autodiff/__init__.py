"""Exact sparse derivatives of an expression graph, traced from NumPy code or read from a file."""
