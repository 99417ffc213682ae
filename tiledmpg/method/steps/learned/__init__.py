"""The learned step, which gives back what the filter took from faint objects."""
