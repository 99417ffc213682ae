"""Where tasks run: threads, local processes or a cluster."""
