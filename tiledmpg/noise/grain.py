def is_noise_free(values, whole): return False
def is_jpeg(values): return False
