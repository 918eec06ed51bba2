# @package _global_
backtest: null
