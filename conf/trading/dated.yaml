_target_: dualfolio.Dated
per_year: null  # dates a year; null is the market's own frequency, else 12
cost: 0.0  # the share of each amount bought or sold that is lost
holdings: null  # shares of x0 in each stock now: a list, or {name: share}; null is all cash
short_fee: 0.0  # a year, on each short position: a number, a list, or {name: fee}
borrow_spread: 0.0  # a year over the rate, on borrowed cash
