"""The user's options, and the files that they name."""
