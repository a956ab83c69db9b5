# @package _global_
paths: 20000
