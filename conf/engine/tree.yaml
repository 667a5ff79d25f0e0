# Exact: breadth-first, cloning the state at each branch.
name: tree
_target_: engines.trees.breadth.Tree
tolerance: 1.0e-15
prune: 0.0
max_states: 30000000
max_steps: 10000000
max_seconds: 3600.0
spread_states: 250000
