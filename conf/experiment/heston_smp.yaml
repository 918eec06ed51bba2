# @package _global_
defaults:
  - /reproduction
  - override /market: heston
  - _self_

hydra:
  sweeper:
    params:
      horizon: 0.2,0.5,1.0
      steps: 5,10,20,50

table:
  name: heston_smp
  reproduces: the paper's hest_SMP
  same_problem: true  # so the paper's error in bp is measured from our exact value
  figures: [error]
  against: steps
  # As printed by Davey and Zheng.
  keys: [horizon, steps]
  printed: [low, high, seconds]
  rows:
    - [0.2, 5, 2.03271, 2.03348, 103]
    - [0.2, 10, 2.0328, 2.03323, 273]
    - [0.2, 20, 2.03284, 2.03305, 781]
    - [0.2, 50, 2.03289, 2.03295, 4788]
    - [0.5, 5, 2.07512, 2.07974, 102]
    - [0.5, 10, 2.07538, 2.07738, 301]
    - [0.5, 20, 2.07563, 2.07656, 778]
    - [0.5, 50, 2.07556, 2.07595, 3818]
    - [1, 5, 2.13025, 2.14786, 104]
    - [1, 10, 2.13232, 2.13995, 263]
    - [1, 20, 2.13489, 2.1375, 761]
    - [1, 50, 2.1344, 2.13551, 4604]
