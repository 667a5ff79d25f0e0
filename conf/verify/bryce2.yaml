# @package _global_
# Up to ten types whose load approaches one.
name: verify_bryce2
model: orchestrator.verification.trials:halving_frequencies
workers: 0
grid: {variants: [1, 2, 5, 10]}
reference:
  function: orchestrator.verification.trials:halving_expected
  claims:
    - {paper: Bryce, claim: "case 2: corrected frequencies are 1 / 2^i"}
