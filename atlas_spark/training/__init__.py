"""Training: fit a model to each split of the packed sales, and calibrate its intervals."""
