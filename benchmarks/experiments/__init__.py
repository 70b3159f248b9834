"""The papers' experiments. Each module has `quality()` and `speed()`, which print Markdown tables."""
