# @package _global_
# Every aircraft runs the same risk, whichever way removals are drawn.
name: verify_sortie
model: sortie
workers: 0
grid: {method: [ordering, first_use, fresh]}
replications: 5000
reference:
  function: engines.models.sortie:expected
  claims:
    - {paper: Walsh, claim: "one ordering makes removals equally likely", params.method: ordering}
    - {paper: Walsh, claim: "so does an ordering drawn at first use", params.method: first_use}
