# @package _global_
# Zeigler's binary tree: the number of ones after `horizon` fair steps.
name: pascal
model: pascal
engine: merge
horizon: 20
