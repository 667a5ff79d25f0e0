# Runs a function's shared past once, then forks a copy for each design at branch().
name: clone
_target_: engines.sampling.cloning.Clone
