# @package _global_
# One operation a year, of uniform duration, with and without correction.
name: verify_bryce1
model: operations
workers: 0
params: {years: 10000, samples: 0, schedule: false}
designs:
  - {types: [{type: op, frequency: 1, distribution: uniform, low: 0, high: 1.98}]}
  - {types: [{type: op, frequency: 1, distribution: uniform, low: 0, high: 1.0}]}
  - {types: [{type: op, frequency: 1, distribution: uniform, low: 0, high: 0.2}]}
grid: {correct: [false, true]}
reference:
  function: engines.models.theory:interval_frequencies
  claims:
    - {paper: Bryce, claim: "case 1: the frequency falls to 1 / (2 - ε)", params.correct: false}
    - {paper: Bryce, claim: "case 1: the correction restores 1", params.correct: true}
