"""File formats and reports."""
