"""A result that is computed only where it is asked for."""
