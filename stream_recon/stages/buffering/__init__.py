"""The one place where readouts are sorted into k-space."""
