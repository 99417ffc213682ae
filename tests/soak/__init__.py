"""Random whole jobs on slow storage, each interrupted once. A seed decides all but the timing."""
