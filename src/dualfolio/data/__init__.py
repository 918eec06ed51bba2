"""A file becomes a dated table, and a table becomes a market. Each stage decides one thing:

rows → tables (with dates) → columns (with headings and numbers) → roles → align → quality → history.
`panel` matches a history with predictors, and `prices` and `predictive` fit markets.
"""
