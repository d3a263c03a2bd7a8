"""The checks behind each status. They change nothing."""
