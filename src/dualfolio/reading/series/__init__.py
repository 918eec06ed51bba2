"""Rows become each asset's returns by date. Each stage decides one thing:

tables → columns (with headings) → roles → align → quality → history.
"""
