# @package _global_
# Frequencies over five years, by each method.
name: verify_operations
model: operations
workers: 0
params: {samples: 0, schedule: false}
grid: {method: [continuous, discrete, pool, overlay]}
replications: 5000
reference:
  function: engines.models.operations:intended
  claims:
    - {paper: Bryce, claim: "frequencies are unbiased over 5 years: continuous", params.method: continuous}
    - {paper: Bryce, claim: "frequencies are unbiased over 5 years: discrete", params.method: discrete}
    - {paper: Bryce, claim: "frequencies are unbiased over 5 years: pool", params.method: pool}
    - {paper: Bryce, claim: "frequencies are unbiased over 5 years: overlay", params.method: overlay}
