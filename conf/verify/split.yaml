# @package _global_
# A probability near 1e-9, from 1,000 of 2^36 states.
name: verify_split
model: orchestrator.verification.trials:Labels
engine: split
horizon: 36
reference:
  function: orchestrator.verification.trials:labels_expected
  claims:
    - {paper: Fearnhead, claim: resampling is unbiased for a rare event}
