"""Make every automatic choice for an input, from a sample of it."""
