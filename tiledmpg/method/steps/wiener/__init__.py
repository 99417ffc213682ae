"""The empirical Wiener filter."""
