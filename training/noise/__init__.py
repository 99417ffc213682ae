"""The network that tells noise from specimen in a sample."""
