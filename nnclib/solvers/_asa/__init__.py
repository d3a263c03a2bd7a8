"""ASA, the paper's second box."""
