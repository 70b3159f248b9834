"""Images in other programs' formats: where their pixels lie, how they are scaled and sorted, and the writers."""
