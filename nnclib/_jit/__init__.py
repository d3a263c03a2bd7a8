"""Compiling, caching and calling kernels: the only package that touches Numba's internals."""
