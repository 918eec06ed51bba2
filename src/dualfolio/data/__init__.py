"""A file becomes a dated table, and a table becomes a market. Each stage decides one thing:

rows or frames → tables (with dates) → columns (with headings and numbers) → roles → align → quality → history.
`matching` joins a history to its predictors in a `panel`, and `prices` and `predictive` fit markets.
`life_tables` reads the same rows by age.
"""
