"""A file or a DataFrame becomes rows of cells, and those become dated `series` or `life_tables`."""
