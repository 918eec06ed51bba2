_target_: dualfolio.Spending
discount: 0.97  # what next year's utility is worth now
age: null
modal_age: null  # of death, in Gompertz's law; null is no mortality
dispersion: 9.5  # of the age of death, in years
life_table: null  # a file of ages and yearly death probabilities, in place of Gompertz's law
column: null  # of the life table, where several hold probabilities
