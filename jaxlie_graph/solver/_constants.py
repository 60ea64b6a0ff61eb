"""The numbers that several of the loop's rules share."""

# A gain above this says that the model could have been trusted further (Moré, 1978).
WELL_PREDICTED = 0.75
# A share too small to matter, where the user's tolerance does not apply.
SMALL = 1e-3
# How many roundings two numbers may differ by, and be equal.
ROUNDINGS = 16
# Relative to the diagonal: damping that keeps a factor from failing, and that hides nothing.
TINY_DAMPING = 1e-14
NEGLIGIBLE_DAMPING = TINY_DAMPING / SMALL
