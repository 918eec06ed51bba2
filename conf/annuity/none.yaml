# @package _global_
annuity: null
