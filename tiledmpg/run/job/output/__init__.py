"""A job's output path: what lies there, what is the job's own, and how it is replaced."""
