"""What the command returns to its caller."""

COMPLETE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
