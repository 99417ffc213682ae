"""One tile: counts to photons, solve, refine, and back to counts; its reach and its memory."""
