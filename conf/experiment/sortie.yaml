# @package _global_
# Aircraft lost on a sortie, drawn from one ordering or afresh each time.
name: sortie
model: sortie
grid:
  method: [ordering, fresh]
replications: 2000
