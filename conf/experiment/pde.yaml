# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - override /method: pde
  - override /recipe: paper
  - _self_

horizon: 0.5
market:
  assets: 20
  sharpe_squared: 0.14

hydra:
  sweeper:
    params:
      steps: 5,10,20

table:
  name: pde
  reproduces: the paper's PDE_method
  figures: [initial_values]
  # As printed by Davey and Zheng.
  keys: [steps]
  printed: [value, error_percent, seconds]
  rows:
    - [5, 1.9657, 6.28613, 363]
    - [10, 2.05429, 2.06281, 865]
    - [20, 2.06381, 1.60905, 1980]
