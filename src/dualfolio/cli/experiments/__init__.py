"""The tables and figures that end a sweep."""
