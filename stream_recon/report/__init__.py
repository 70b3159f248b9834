"""Comparing pipelines on one scan, and the page and tables that show the result."""
