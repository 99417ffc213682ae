"""Images in files: where they lie, what they hold, and how each format is read or written."""
