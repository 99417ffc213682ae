"""Windows, the memory plan, the ledger, schedulers and progress, for any tile function."""
