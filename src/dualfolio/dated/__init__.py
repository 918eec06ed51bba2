"""The engine for trading on dates."""
