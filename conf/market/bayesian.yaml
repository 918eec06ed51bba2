_target_: dualfolio.fit_bayesian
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
rate_column: null  # the riskless return. Returns are then fitted over it, and rate is added back
rate_path: null  # its file; null is the same one
rate_unit: null  # of rate_column: fraction, percent, yearly_fraction or yearly_percent
benchmark: null  # weights that are about the best mix, before the data; null is equal
prior_years: auto  # the years of data that the prior counts for
views: null  # such as [{assets: {STOCKS: 1, BONDS: -1}, drift: 0.03, error: 0.01}]
