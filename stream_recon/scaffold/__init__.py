"""Writing a new plugin package from the templates."""
