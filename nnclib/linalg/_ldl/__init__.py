"""Sparse LDL' and its ordering."""
