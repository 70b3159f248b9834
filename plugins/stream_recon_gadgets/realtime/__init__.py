"""The gadgets of the real-time GRAPPA chains."""
