"""The barrier start. `crash` runs it, one `stepper` iteration at a time."""
