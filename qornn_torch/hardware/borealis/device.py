"""Facts about the device, and about the experiment's use of it."""

DELAYS = (1, 6, 36)
MOST_BINS = 331
MOST_SQUEEZING = 2.0
DETECTORS = 16

# The first loop holds its light for six bins, which makes it as long as the second.
BINS_PER_STEP = 6
STEPS = 36
BINS = STEPS * BINS_PER_STEP
TRANSIENT_STEPS = 10
