"""Folders of planes as input."""
