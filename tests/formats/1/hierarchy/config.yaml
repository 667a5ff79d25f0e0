name: modulated
model: engines.models.networks:share_full
params: {}
grid: {}
designs: null
engine: {name: replicate, max_steps: 10000000}
replications: 1
seed: 0
common_random_numbers: true
confidence: 0.95
horizon: null
max_events: null
warmup: 0
observe: []
reference: null
precision: null
compare_to: null
sensitivity: null
objective: null
search: null
upstream: {model: 'engines.models.networks:observed_rate', replications: 4}
inputs:
  arrival_rate: {mean: rate}
scenarios: {by: null, groups: 2, labels: null, periods: null}
stand_in: null
extrapolate: null
compile: true
workers: 0
cluster: local
timeout: null
output: /example/hierarchy
report: false
tracking: {enabled: false, uri: null, experiment: null, max_runs: 50}
