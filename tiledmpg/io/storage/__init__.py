"""Files and folders, on disk or behind a URL: retries, atomic writes, and whose fault it is."""
