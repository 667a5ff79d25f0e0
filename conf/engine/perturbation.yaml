# Derivatives of time averages from the nominal path; sensitivity.method=perturbation chooses it.
name: perturbation
_target_: engines.sampling.perturbation.Perturbation
max_steps: 10000000
parameters: null
