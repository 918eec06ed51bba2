"""Samples of both bounds, for the certificate."""
