# @package _global_
spending: null
