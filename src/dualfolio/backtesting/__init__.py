"""A policy on the data's own returns."""
