"""Applications: data in, a ``Problem`` out, named results back."""
