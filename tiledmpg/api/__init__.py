"""What users call from Python. This is where the maths and the jobs meet."""
