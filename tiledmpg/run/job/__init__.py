"""A job's life, which `life.run_job` tells in order, and the record that it stores."""
