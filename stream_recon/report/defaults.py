"""Apart from the rest, so that the command's help can show them without importing NumPy."""

ACCELERATION = 4
REFERENCE_PIPELINE = "fft"
REPLICAS = 16
