# @package _global_
defaults:
  - /reproduction
  - override /market: path_dependent
  - override /constraint: long_only
  - _self_

steps: ${market.dates}
iterations: ${table.iterations.${recipe.name}}

hydra:
  sweeper:
    params:
      horizon: 0.2,0.5,1.0
      market.dates: 5,10,20,50

table:
  name: path_dependent
  reproduces: the paper's path
  same_problem: true  # so the paper's error in bp is measured from our exact value
  figures: [error]
  against: market.dates
  iterations: {tuned: null, paper: 10000}
  # As printed by Davey and Zheng.
  keys: [horizon, market.dates]
  printed: [low, high]
  rows:
    - [0.2, 5, 2.01057, 2.01066]
    - [0.2, 10, 2.01054, 2.01063]
    - [0.2, 20, 2.01057, 2.01063]
    - [0.2, 50, 2.01061, 2.01062]
    - [0.5, 5, 2.02652, 2.02682]
    - [0.5, 10, 2.02654, 2.02676]
    - [0.5, 20, 2.02648, 2.02665]
    - [0.5, 50, 2.02637, 2.0265]
    - [1, 5, 2.05333, 2.05421]
    - [1, 10, 2.05337, 2.05397]
    - [1, 20, 2.05327, 2.05368]
    - [1, 50, 2.05307, 2.05339]
