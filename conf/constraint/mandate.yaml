_target_: dualfolio.Mandate
lower: null
upper: null
net_min: null
net_max: null
gross_max: null
groups: null  # a list of {name, assets, min, max}
