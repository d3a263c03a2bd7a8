"""The active-set method on a quadratic model."""
