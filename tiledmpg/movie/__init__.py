"""One tile of a movie: each time point is pooled with those that agree, and then smoothed."""
