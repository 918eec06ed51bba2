# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /method: bsde_primal
  - override /recipe: paper
  - _self_

horizon: 0.5
steps: 20
iterations: 5000
market:
  assets: 10
recipe:
  per_step: ${table.variants.${table.variant}.per_step}
  one_loss: ${table.variants.${table.variant}.one_loss}

hydra:
  sweeper:
    params:
      table.variant: normal,one_net,one_loss

table:
  name: variants
  reproduces: the paper's compare_net
  figures: [initial_values]
  variant: normal
  variants:
    normal: {per_step: true, one_loss: false}
    one_net: {per_step: false, one_loss: false}
    one_loss: {per_step: true, one_loss: true}
  # As printed by Davey and Zheng.
  keys: [table.variant]
  printed: [error_percent, seconds]
  rows:
    - [normal, 0.00631965, 334]
    - [one_net, 0.0193321, 1080]
    - [one_loss, 0.344806, 1689]
