"""Proportional costs of trading."""
