"""The ways to a first point and basis."""
