_target_: dualfolio.Annuity
load: 0.1  # the price is 1 + load times the expected payments
until_age: null  # on sale while spending.age plus the time is under this; null is always
