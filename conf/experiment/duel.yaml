# @package _global_
# An attrition battle over a grid of force sizes and blue's accuracy, solved exactly.
name: duel
model: duel
engine: merge
grid:
  size: [10, 20, 40]
  blue_hit: [0.25, 0.3, 0.35]
