# Exact: walks every path from the root, one at a time.
name: baseline
_target_: engines.trees.baseline.Baseline
tolerance: 1.0e-15
max_steps: 10000000
max_seconds: 3600.0
