"""The steps of the method. `base.py` says what one is."""
