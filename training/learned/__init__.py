"""The networks of the learned step."""
