path: null  # null is the market's own file
rate_column: null  # what cash earned; null is the market's own column, or else market.rate
inflation_column: null  # deflates every return
rate_path: null
rate_unit: null
inflation_unit: null  # as rate_unit, or index; null is an index beside prices, and else the returns' unit
columns: null  # {asset: heading}, where the two differ
start: null
end: null
periods_per_year: null
returns: null  # simple, percent, log or gross, for a file of returns
day_first: null
decimal: null
sheet: null
table: null
field: null
