# For scripts/break_figures.py. Each figure has the code that is right, and a wrong version of it.
# `tests` is a file, and then an expression for pytest's -k.
- module: backtesting/performance.py
  tests: backtesting/test_backtest.py follows or newey or promise or widest or crash
  figures:
    growth: ['"growth": growth,', '"growth": -growth,']
    volatility: ["(len(returns) - 1) * mean_length", "len(returns) * mean_length"]
    drawdown: ["(history.growth / np.maximum.accumulate(history.growth))", "(grown / np.maximum.accumulate(grown))"]
    turnover: ["history.traded[1:].sum(0)", "history.traded.sum(0)"]
    cost: ["1e4 * history.costs", "1e2 * history.costs"]
    sure return: ["np.log(sure / problem.first_wealth) / period", "(sure / problem.first_wealth - 1) / period"]
    growth's error: ["surprises[:, 0] - surprises[:, i]", "surprises[:, 0] + surprises[:, i]"]
    sure return's error: ["utilities / (slopes * period)", "utilities / slopes"]
    lags: ["(2 if lag else 1)", "1"]
    promise: ["np.mean([sure for", "np.max([sure for"]
    widest gap: ["max(gap for", "min(gap for"]
    last row: ["len(history.dates) - 1]", "len(history.dates) - 2]"]
    fits: ['"fits": len(promised)', '"fits": len(promised) + 1']
- module: backtesting/ledger.py
  tests: &walks backtesting/test_backtest.py follows or promise or rival or earns or crash
  figures:
    returns: ["np.exp(panel.logs[held].sum(0))", "1 + panel.logs[held].sum(0)"]
    equal weights: ["1 / problem.market.assets", "0.5 / problem.market.assets"]
    myopic weights: ["[own, myopic, equal,", "[own, equal, equal,"]
    fair rival: ["equal * equal_mix_reward /", "equal /"]
- module: backtesting/calendar.py
  tests: *walks
  figures:
    the data's riskless return: ["self.panel.cash(self.source.rate)", "self.source.rate * self.panel.lengths / self.panel.periods"]
    interest: ["np.exp(self.cash[held].cumsum())", "np.exp(0 * self.cash[held].cumsum())"]
    window: ["self.window_years or LONGEST_WINDOW,", "LONGEST_WINDOW,"]
- module: backtesting/walk.py
  tests: *walks
  figures:
    promise a year: ["np.exp(rate * years_left)", "np.exp(rate * years_left / problem.horizon)"]
- module: report/summary.py
  tests: report/test_figures.py summary or many_assets
  figures:
    cash: ['1 - sum(weights)', 'sum(weights)']
    trades: ["'buy' if self.trade > 0", "'buy' if self.trade < 0"]
    other assets: ["sum(row.weight for row in rest)", "max(row.weight for row in rest)"]
    drifts: ["(rate + excess,", "(excess,"]
    volatilities: ["volatility.variances.sqrt()", "volatility.variances"]
    spending: ["money(result['spending'])", "money(sure)"]
    sure return: ["problem.first_wealth) / problem.horizon", "problem.first_wealth)"]
    gap: ["number(result['gap_bp'])", "number(result['cost_bp'])"]
    estimation: ["number(cost)", "number(result['gap_bp'])"]
    sure interval: ["100 * sure_return(problem, end)", "101 * sure_return(problem, end)"]
    slopes: ["-abs(named[name])", "-named[name]"]
    turnover: ["result['turnover']", "result['gap_bp']"]
    audit: ['least, most = loss["interval_bp"]', 'most, least = loss["interval_bp"]']
    ruin: ["{chance:.1%}", "{1 - chance:.1%}"]
    width: ["details['width_bp']", "result['gap_bp']"]
    miss: ['/ result["value_per_bp"]', "* 1e3"]
    steps: ["details['steps'][-1]", "details['steps'][0]"]
- module: dated/features/leverage/__init__.py
  tests: dated/features/test_leverage.py both_fees
  figures:
    gross exposure: ['"gross_exposure": weights.abs()', '"gross_exposure": weights']
    fees a year: ["1e4 * share / self.dt", "1e4 * share"]
- module: backtesting/cohorts.py
  tests: backtesting/test_cohorts.py summary or follows
  figures:
    median: ["np.median(judged)", "np.mean(judged)"]
    worst cohort: ["np.inf).argmin()", "np.inf).argmax()"]
    leanest year: ["lives.spending.min()", "lives.spending[0].min()"]
    final wealth: ['"final_wealth": lives.wealth[-1]', '"final_wealth": lives.wealth[-2]']
    separate cohorts: ["int(years / problem.horizon + 1e-9)", "int(years / problem.horizon - 1)"]
- module: report/backtests.py
  tests: backtesting/test_backtest.py summary
  figures:
    lead: ["policy[key] - own[key]", "own[key] - policy[key]"]
    earned: ['["policy"]["sure_return"]', '["policy"]["growth"]']
    shortfall: ["abs(promised - earned)", "abs(promised + earned)"]
    drawdown's column: ["own['drawdown']", "own['volatility']"]
- module: runs/runner.py
  tests: report/test_figures.py follow or spread
  figures:
    certainty equivalent: ["certainty_equivalent(bounds.value)", "certainty_equivalent(bounds.interval[0])"]
    error: ["basis_points(reference, bounds.value)", "basis_points(bounds.value, reference)"]
- module: problems/portfolio.py
  tests: report/test_figures.py follow or spread
  figures:
    value of a bp: ["1e-4 * self.bp_years *", "1e-4 *"]
- module: certificate/bounds.py
  tests: report/test_figures.py follow or spread or continuous_rules
  figures:
    value: ["value=(lower + upper) / 2", "value=lower"]
    width: ['"width_bp": problem.basis_points(low, high)', '"width_bp": problem.basis_points(lower, upper)']
    gap: ['upper + estimates.margin("gap")', 'upper - estimates.margin("gap")']
    duality gap: ['estimates.in_bp(estimates.mean("gap")) if has_dual', 'estimates.in_bp(estimates.mean("gap")) / 2 if has_dual']
    sampling error: ['"sampling_bp": estimates.in_bp(', '"sampling_bp": 0.5 * estimates.in_bp(']
    standard error: ['estimates.stderr("upper")', 'estimates.stderr("upper") / 3']
    continuous rules: ["    return loss, policy", "    return 2 * loss, policy"]
- module: certificate/bounds.py
  tests: dated/test_solving.py learns and costs
  figures:
    gap by cause: ["max(part.mean, 0.0)", "2 * max(part.mean, 0.0)"]
- module: certificate/bounds.py
  tests: report/test_figures.py time_step
  figures:
    time-step error: ['"time_step_bp": estimates.in_bp(', '"time_step_bp": 0.5 * estimates.in_bp(']
- module: certificate/estimates.py
  tests: report/test_figures.py pareto
  figures:
    effective paths: ["1e9) ** 2)", "1e9) ** 3)"]
    tail index: ["(top / top[-1]).log().mean()", "(top / top[-1]).log().median()"]
- module: policies/function.py
  tests: report/test_figures.py mertons or todays
  figures:
    continuous trades: ["weights * self.problem.x0", "weights"]
- module: dated/features/spending.py
  tests: report/test_figures.py todays
  figures:
    spending a year: ["self.use.after_tax(trade.spending)", "trade.spending"]
- module: dated/advice/outlook.py
  tests: &outlooks report/test_figures.py todays or turnover or projected or report_gives
  figures:
    turnover: ["(max(problem.steps - 1, 1) * problem.dt)", "(problem.steps * problem.dt)"]
    cost: ["1e4 * float(later", "2e4 * float(later"]
    first cost: ["problem.cost) * problem.first_wealth", "problem.cost)"]
    share in stocks: ["trade.weights.sum(-1, keepdim=True)", "1 - trade.weights.sum(-1, keepdim=True)"]
- module: policies/outlook.py
  tests: *outlooks
  figures:
    percentiles: ["(0.05, 0.25,", "(0.1, 0.25,"]
    binding share: ["(room < BINDING_ROOM)", "(room > BINDING_ROOM)"]
- module: runs/audit.py
  tests: test_api.py closed_form
  figures:
    loss: ["basis_points(own.value, solution.value)", "basis_points(solution.value, own.value)"]
- module: runs/audit.py
  tests: report/test_figures.py report_gives
  figures:
    interval: ["problem.basis_points(most, low)", "problem.basis_points(least, high)"]
- module: dated/advice/ruin.py
  tests: dated/advice/test_ruin.py living
  figures:
    chance: ["problem.log_survival[date + 1]", "0.0"]
- module: policies/estimation.py
  tests: fitting/test_predictive.py formula
  figures:
    cost of estimation: ["1e4 * max(", "2e4 * max("]
- module: report/page.py
  tests: report/test_figures.py pictures or report_gives
  figures:
    falls: ["np.maximum.accumulate(path)", "path.max()"]
    causes: ["number(part)", "number(2 * part)"]
- module: report/page.py
  tests: report/test_page.py amounts or slope or expect
  figures:
    amounts to hold: ['("spending", "tax")', '("spending",)']
    slope in money: ["1e-4 * problem.bp_years * sure", "1e-4 * problem.horizon * sure"]
    what to expect: ["[:, [0, MEDIAN, -1]]", "[:, [1, MEDIAN, -1]]"]
- module: dated/dual.py
  tests: certificate/test_slopes.py on_dates
  figures:
    slope of a drift: ["self.problem.dt * trade.weights * returns", "trade.weights * returns"]
- module: fitting/prices.py
  tests: report/test_figures.py fits_notes
  figures:
    volatility: ["drift, np.sqrt(covariance.diagonal()), strict", "drift, covariance.diagonal(), strict"]
    drift: ["(mean + covariance.diagonal() / 2)", "mean"]
- module: fitting/regression.py
  tests: report/test_figures.py regressions
  figures:
    errors: ["- 1 - len(self.precision))", "- 30)"]
    R²: ["(1 - fit.residuals[:, :assets].var(0) / returns.var(0))", "(1 - fit.residuals[:, :assets].std(0) / returns.std(0))"]
    R² out of sample: ["1 - errors[0] / errors[1]", "1 - errors[1] / errors[0]"]
    persistence: ["fit.slopes[assets:].diagonal()", "fit.slopes[:assets].diagonal()"]
    p-value: ["chdtrc(assets * before.shape[1],", "chdtrc(2,"]
- module: fitting/riskless.py
  tests: fitting/test_matching.py doubt
  figures:
    mean rate: ["mean = returns.mean() * periods", "mean = returns.mean()"]
- module: reading/life_tables/__init__.py
  tests: reading/test_life_tables.py expectancy
  figures:
    life expectancy: ["deaths[reached] / 2", "deaths[reached]"]
- module: cli/experiments/summary.py
  tests: report/test_figures.py sweeps_row
  figures:
    error in percent: ["100 * (value - exact)", "100 * (exact - value)"]
    low end: ['"low": low', '"low": low - 1e-6']
    seconds: ['sum(result["seconds"].values())', 'max(result["seconds"].values())']
- module: cli/experiments/comparison.py
  tests: report/test_figures.py papers
  figures:
    paper's error: ["error = min(", "error = max("]
    orders: ["np.polyfit(x, y, 1)[0]", "np.polyfit(x, y, 1)[1]"]
- module: dated/features/annuity/__init__.py
  tests: dated/test_lives.py what_to_buy
  figures:
    an annuity's load: ["(1 + load) * expected", "(1 + 2 * load) * expected"]
    the pay that a premium buys: ['{"annuity_pay": trade.after.own[NAME]}', '{"annuity_pay": 1.01 * trade.after.own[NAME]}']
- module: dated/problem.py
  tests: dated/test_lives.py what_to_buy
  figures:
    a survivor's weight: ["self.household.chances * self.household.sizes", "self.household.chances"]
- module: report/summary.py
  tests: dated/test_lives.py interrupted
  figures:
    what a survivor is left with: ["money(needs * sure)", "money(sure)"]
