# @package _global_
income: null
