"""Raw data files of every supported kind, recognised by their content."""
