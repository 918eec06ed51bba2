# @package _global_
trading: null
