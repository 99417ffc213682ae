"""Windows, the memory plan, the record of finished work, schedulers and progress."""
