"""The ways in from SciPy, NetworkX and executors."""
