# @package _global_
# The best and worst allocations of 20 slots.
name: verify_buffers
model: buffers
engine: standard_clock
grid: {slots: [[2, 4, 2, 4, 4, 4], [20, 0, 0, 0, 0, 0]]}
max_events: 2000000
replications: 20
reference:
  function: engines.models.theory:buffers
  claims:
    - {paper: Cassandras, claim: "blocking under the best allocation of 20 slots", point: 0}
    - {paper: Cassandras, claim: "blocking under the worst", point: 1}
