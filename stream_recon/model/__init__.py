"""What flows through a pipeline: messages, the scan header, sampling patterns and errors."""
