"""From the user's options and a sample to each channel's recipe, and the tile grid."""
