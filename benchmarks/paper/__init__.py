"""The experiments of the BCA paper: python -m benchmarks.paper IMAGES."""
