"""The GenericRecon gadgets: ReconData to ImageArray, and on ImageArrays."""
