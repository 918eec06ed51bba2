# A closed pension fund, in millions: pay every pension for sure, and invest the surplus. The figures are made up.
market:
  option: learning  # assumptions, with their errors
  names: [equities, credit, property]
  rate: 0.03  # on the safe asset, which matches the pensions
  drift: [0.07, 0.042, 0.06]
  volatility: [0.16, 0.07, 0.14]
  correlation: [[1, 0.4, 0.5], [0.4, 1, 0.3], [0.5, 0.3, 1]]
  drift_error: [0.02, 0.005, 0.02]
constraint: simplex  # no shorting and no borrowing
trading:
  option: dated
  per_year: 1
x0: 1000
flows:  # or the path of a table, with a row for each
  - {name: pensions, amount: -55, growth: -0.02}  # a year, and falling as members die
  - {name: sponsor, amount: 15, end: 5}
utility:  # of what is left at the end
  option: crra
  risk_aversion: 4
horizon: 20  # years
