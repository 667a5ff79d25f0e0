# @package _global_
# One queue at each of 5,000 capacities, from one event stream.
name: queue
model: queue
engine: standard_clock
grid:
  capacity: range(1, 5001)
horizon: 20000
warmup: 2000
replications: 10
