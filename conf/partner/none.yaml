# @package _global_
partner: null
