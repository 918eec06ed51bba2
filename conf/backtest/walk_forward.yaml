start: null  # the first trading date; null is halfway through the data
refit_years: 1
window_years: null  # of data for each fit; null is all so far
