"""Linear algebra blocks that know nothing of graphs or problems."""
