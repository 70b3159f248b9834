"""Both ends of an MRD connection over TCP."""
