"""The gadgets of the default chains: readouts to buckets, buffers and images."""
