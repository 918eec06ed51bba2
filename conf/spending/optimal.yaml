_target_: dualfolio.Spending
discount: 0.97  # what next year's utility is worth now
floor: 0.0  # a year, after tax; utility is that of the spending above it
tax: null  # [threshold, marginal rate] for each bracket of what is taken out in a year
bequest_years: 0.0  # one would leave so many years of the spending above floor + bequest_threshold
bequest_threshold: 0.0
age: null
modal_age: null  # of death, in Gompertz's law; null is no mortality
dispersion: 9.5  # of the age of death, in years
life_table: null  # a file, in place of Gompertz's law
column: null  # its heading or title, where the file holds several tables
sheet: null
sex: null  # male, female or both
year: null
measure: null  # what its numbers are, where its headings don't say: per_thousand, survivors and so on
