"""Many files, each a job of its own, on one pool."""
