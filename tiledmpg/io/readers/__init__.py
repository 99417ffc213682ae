"""One module for each format. A reader reports what its file says, and decides nothing."""
