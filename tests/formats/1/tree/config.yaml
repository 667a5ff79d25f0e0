name: pascal
model: pascal
params: {}
grid: {}
designs: null
engine:
- {name: merge, tolerance: 1.0e-15, prune: 0.0, max_states: 30000000, max_steps: 10000000, max_seconds: 3600.0,
  spread_states: 250000}
- {name: replicate, max_steps: 10000000}
replications: 4
seed: 0
common_random_numbers: true
confidence: 0.95
horizon: 3
max_events: null
warmup: 0
observe: []
compile: true
workers: auto
cluster: local
timeout: null
output: /example/tree
tracking: {enabled: false, uri: null, experiment: null, max_runs: 100}
