_target_: dualfolio.fit_prices
path: null  # null is the synthetic example
rate: 0.02
columns: null
start: null
end: null
periods_per_year: null  # null reads it from the dates
shrinkage: null  # auto, or 0 to 1
returns: null  # simple, percent, log or gross, for a file of returns
day_first: null  # for dates such as 01/02/2024
decimal: null  # point or comma, for numbers such as 1,234
sheet: null
table: null  # its number, in a file with several
field: null  # the heading to use, where each ticker has several columns
check: false  # print what was read and fitted, and stop
drift_shrinkage: 0  # auto, or 0 to 1: pulls the drifts toward their average
rate_column: null  # the riskless return. Returns are then fitted over it, and rate is added back
rate_path: null  # its file; null is the same one
rate_unit: null  # of rate_column: fraction, percent, yearly_fraction or yearly_percent
