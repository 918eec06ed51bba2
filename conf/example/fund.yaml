# A fund with a mandate: what to hold, given a history of prices, and what its present mix gives up.
market:
  option: bayesian  # fits the drifts from the data and a prior, and allows for their errors
  # path: prices.csv  # beside this file. Without it, the prices are synthetic
  rate: 0.02
  benchmark: {STOCKS: 0.5, BONDS: 0.3, PROPERTY: 0.15, GOLD: 0.05}  # about the best mix, before the data
  views:
    - {assets: {STOCKS: 1, BONDS: -1}, drift: 0.03, error: 0.02}  # stocks beat bonds by 3% a year, give or take 2%
constraint:
  option: mandate
  lower: 0  # no short positions
  upper: 0.6
  net_max: 1  # no borrowing
  groups:
    - {name: growth, assets: [STOCKS, PROPERTY], max: 0.55}
trading:
  option: dated
  per_year: 4
  cost: 0.001  # of each amount that is bought or sold
  holdings: {STOCKS: 0.4, BONDS: 0.6}  # today's
utility:
  option: crra
  risk_aversion: 3  # 2 is bold, and 10 is very cautious
horizon: 3  # years
x0: 50_000_000
audit: {STOCKS: 0.4, BONDS: 0.6}
