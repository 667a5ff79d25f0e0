# @package _global_
# Scenario grouping on a queue whose arrival rate switches.
name: verify_grouping
model: orchestrator.verification.hierarchies:grouping
workers: 0
replications: 1
reference:
  function: orchestrator.verification.hierarchies:grouping_expected
  tolerance: 5.0e-7 # the expected values' last digit
  claims:
    - {paper: Cassandras, claim: "eight rates in one group", output: groups.1}
    - {paper: Cassandras, claim: "in two groups", output: groups.2}
    - {paper: Cassandras, claim: "in four groups", output: groups.4}
    - {paper: Cassandras, claim: "in eight groups", output: groups.8}
    - {paper: Cassandras, claim: "modulated queue, two states: share of time full", output: exact.two_states}
    - {paper: Cassandras, claim: "four states", output: exact.four_states}
    - {paper: Cassandras, claim: "scenarios found in sampled rates", output: found}
    - {paper: Cassandras, claim: "their relative error", output: error}
    - {paper: Cassandras, claim: "times too low from the mean rate", output: mean_too_low}
