"""The numbers that the loop's rules share."""

# A gain above this says that the model could have been trusted further (Moré, 1978).
WELL_PREDICTED = 0.75
# A share too small to matter, where the user's tolerance does not apply.
SMALL = 1e-3
# Two sizes that differ by more than this factor are of different orders.
ORDER = 10.0
# The factor by which damping or a penalty grows when it was too small.
STRIDE = 4.0
# How many roundings two numbers may differ by, and be equal; and by how many they usually do, as
# rounding errors add in squares (Higham, 2002, §2.6).
ROUNDINGS = 16
USUAL_ROUNDINGS = ROUNDINGS**0.5
# Relative to the diagonal: damping that keeps a factor from failing, and that hides nothing.
TINY_DAMPING = 1e-14
NEGLIGIBLE_DAMPING = TINY_DAMPING / SMALL
