"""PLA, the paper's first box."""
