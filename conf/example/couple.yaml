# A retired couple: what to spend while both live, and alone. All amounts and rates are after inflation.
market:
  option: learning  # the drift is a guess, which later returns correct
  rate: 0.02
  drift: 0.06
  volatility: 0.16
  drift_error: 0.015
constraint: simplex  # no shorting and no borrowing
trading:
  option: dated
  per_year: 1
x0: 800_000  # savings today
flows:
  - {name: pensions, amount: 36_000, survivor: 0.6}  # one who is left alone keeps 60%
spending:
  option: optimal
  age: 67
  modal_age: 86  # the likeliest age of death. Or give a life_table
partner:
  option: life
  age: 64
  modal_age: 90
  survivor_needs: 0.7  # one lives as well on 70% of what two did
# annuity: life  # lets the plan buy life annuities
utility:
  option: crra
  risk_aversion: 4  # how much lean years hurt: 2 is bold, and 10 is very cautious
horizon: 38  # long enough for the younger
