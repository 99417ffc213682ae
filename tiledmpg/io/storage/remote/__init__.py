"""Files and folders behind a URL."""
