# @package _global_
# The chance that time 0 falls inside an operation.
name: verify_bryce3
model: operations
workers: 0
params: {years: 1000, correct: false, samples: 0, schedule: false}
designs:
  - types: [{type: short, frequency: 0.1, low: 0, mode: 1, high: 2}]
  - types:
      - {type: short, frequency: 0.1, low: 0, mode: 1, high: 2}
      - {type: long, frequency: 0.2, low: 0, mode: 2, high: 4}
grid: {start: [wrap, stationary]}
replications: 10000
reference:
  function: engines.models.theory:intervals_under_way
  claims:
    - {paper: Bryce, claim: "case 3a: the wrap-around cuts an operation 1 time in 11", point: 0}
    - {paper: Bryce, claim: "case 3b: it cuts the first type 1 time in 15", point: 2, output: under_way.short}
    - {paper: Bryce, claim: "case 3b: and the second 4 times in 15", point: 2, output: under_way.long}
    - {paper: Bryce, claim: "case 3: so does the stationary start", params.start: stationary}
