name: model
model: /example/model.py:model
params: {}
grid:
  size: [1, 2]
designs: null
engine: {name: replicate, max_steps: 10000000}
replications: 4
seed: 0
common_random_numbers: true
confidence: 0.95
horizon: null
max_events: null
warmup: 0
observe: []
compile: true
workers: 0
cluster: local
timeout: null
output: /example/function
tracking: {enabled: false, uri: null, experiment: null, max_runs: 100}
