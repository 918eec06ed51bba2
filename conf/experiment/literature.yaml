# @package _global_
defaults:
  - /reproduction
  - override /market: random_volatility
  - _self_

horizon: 0.5
iterations: ${table.iterations.${recipe.name}}
recipe:
  myopic_start: false  # which here would be the answer, and leave nothing to compare
market:
  sharpe_squared: ${table.sharpe_squared.${table.size}}

hydra:
  sweeper:
    params:
      market.assets: 5,20
      steps: 5,10,20
      method: bsde_primal,smp,pvo,hybrid

table:
  name: literature
  reproduces: the paper's compare_lit
  figures: [error]
  against: steps
  # The squared Sharpe ratios that the paper's exact values imply. Its stated market gives far lower ones.
  sharpe_squared: {m5: 0.046, m20: 0.14}
  size: m${market.assets}
  iterations: {tuned: 600, paper: 10000}
  # As printed by Davey and Zheng.
  keys: [market.assets, steps, method.name]
  printed: [value, error_percent, seconds]
  rows:
    - [5, 5, bsde_primal, 2.0483, 0.014829, 54]
    - [5, 5, smp, 2.0465, 0.10476, 59]
    - [5, 10, bsde_primal, 2.0485, 0.0092087, 128]
    - [5, 10, smp, 2.0505, 0.090012, 148]
    - [5, 20, bsde_primal, 2.0486, 0.0044761, 309]
    - [5, 20, smp, 2.0476, 0.053657, 358]
    - [20, 5, bsde_primal, 2.0942, 0.16192, 92]
    - [20, 5, smp, 2.0906, 0.33063, 66]
    - [20, 10, bsde_primal, 2.0958, 0.082069, 223]
    - [20, 10, smp, 2.0947, 0.13682, 167]
    - [20, 20, bsde_primal, 2.0961, 0.065495, 538]
    - [20, 20, smp, 2.0963, 0.058714, 412]
    - [5, 5, pvo, 2.0497, 0.0494, 79]
    - [5, 5, hybrid, 2.0441, 0.22415, 328]
    - [5, 10, pvo, 2.0478, 0.043425, 266]
    - [5, 10, hybrid, 2.0457, 0.14347, 479]
    - [5, 20, pvo, 2.0483, 0.018711, 950]
    - [5, 20, hybrid, 2.0467, 0.09519, 1630]
    - [20, 5, pvo, 2.0952, 0.11184, 233]
    - [20, 5, hybrid, 2.0431, 2.5977, 343]
    - [20, 10, pvo, 2.0963, 0.059899, 813]
    - [20, 10, hybrid, 2.0536, 2.094, 813]
    - [20, 20, pvo, 2.0969, 0.030629, 1824]
    - [20, 20, hybrid, 2.0604, 1.772, 1747]
