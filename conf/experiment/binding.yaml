# @package _global_
defaults:
  - /reproduction
  - override /market: seasonal_drift
  - override /constraint: long_only
  - _self_

steps: 20
market:
  assets: 5
  level: 0.05
  amplitude: 0.2

hydra:
  sweeper:
    params:
      recipe: tuned,paper

table:
  name: binding
  reproduces: no table, but the published SMP loss beside ours, where a constraint binds
  figures: [intervals]
