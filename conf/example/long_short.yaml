# A 130/30 book that trades on signals, and pays to trade and to short. The market is made up.
market:
  option: factors
  assets: 6
  factors: 2  # signals, each with a variance of 1
  start: [-1.0, 2.0]  # where they stand today
  kappa: 1.0  # the speed a year at which they fade
  drift_spread: 0.05  # about how far they move a stock's drift
constraint:
  option: mandate
  lower: -0.3
  upper: 0.6
  net_min: 1  # fully invested. For a market-neutral book, set both to 0
  net_max: 1
  gross_max: 1.6
trading:
  option: dated
  per_year: 12
  cost: 0.001  # of each amount that is bought or sold
  short_fee: 0.005  # a year
utility:
  option: crra
  risk_aversion: 3
horizon: 1  # years
x0: 10_000_000
