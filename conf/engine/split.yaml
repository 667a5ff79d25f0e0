# Merge with a bounded population, by unbiased resampling; for trees too large to finish.
name: split
_target_: engines.trees.split.Split
population: 1000
tolerance: 1.0e-15
max_states: 30000000
max_steps: 10000000
max_seconds: 3600.0
