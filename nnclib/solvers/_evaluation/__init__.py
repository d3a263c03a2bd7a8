"""The only caller of the user's functions."""
