# A saver of 55: how much to spend, and how to invest a pension account. All amounts and rates are after inflation.
market:
  option: black_scholes
  names: [stocks, bonds]
  rate: 0.01  # on cash
  drift: [0.055, 0.02]
  volatility: [0.17, 0.06]
  correlation: 0.1
constraint: simplex  # no shorting and no borrowing
trading:
  option: dated
  per_year: 1
x0: 450_000  # savings today
income:
  option: salary
  level: 80_000
  volatility: 0  # the pay is secure
  retire_age: 65
flows:  # each a year, unless it comes once
  - {name: state pension, amount: 24_000, start_age: 67}
  - {name: studies, amount: -20_000, end_age: 58}
  - {name: roof, amount: -30_000, at_age: 70}
spending:
  option: optimal
  age: 55
  modal_age: 88  # the likeliest age of death. Or give a life_table
  floor: 25_000  # needed to live on, after tax
  tax: [[14_000, 0.12], [50_000, 0.22]]  # from each amount that is taken out, this marginal rate
  bequest_years: 5  # leave five years of whatever is spent above 35,000
  bequest_threshold: 10_000
utility:
  option: crra
  risk_aversion: 4  # how much lean years hurt: 2 is bold, and 10 is very cautious
horizon: 45  # to the age of 100
