_target_: dualfolio.Partner
age: null
modal_age: null  # of death, in Gompertz's law; null is no mortality
dispersion: 9.5  # of the age of death, in years
life_table: null  # a file, in place of Gompertz's law, with these keys as in spending
column: null
sheet: null
sex: null
year: null
measure: null
survivor_needs: 0.7  # what one needs alone to live as well, as a share of what the two did
