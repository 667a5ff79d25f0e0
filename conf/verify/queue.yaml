# @package _global_
# M/M/1/K on every engine for event models.
name: verify_queue
model: queue
engine: [replicate, standard_clock, asa, time_warp]
params: {arrival_rate: 0.8}
grid: {capacity: "range(1, 21)"}
horizon: 10000
warmup: 1000
reference:
  function: engines.models.theory:queue
  claims:
    - {paper: Cassandras, claim: "M/M/1/K, mean jobs: the event calendar", engine: replicate}
    - {paper: Cassandras, claim: "M/M/1/K, mean jobs: the standard clock", engine: standard_clock}
    - {paper: Cassandras, claim: "M/M/1/K, mean jobs: event matching", engine: asa}
    - {paper: Cassandras, claim: "M/M/1/K, mean jobs: the time warp", engine: time_warp}
