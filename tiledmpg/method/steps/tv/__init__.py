"""Total variation: BCA or BCA_f, with a weight that follows the noise."""
