"""The synthetic examples, as CSV files."""
