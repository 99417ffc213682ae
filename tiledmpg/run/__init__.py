"""From a source and options to a result: as a job, a batch, an array or lazy slices."""
