# @package _global_
# A mountain rescue, as components in series and in parallel: will help arrive in time?
name: mission
model: composition
engine: merge
grid:
  deadline: [4, 6, 8]
params:
  width: 0.05 # All times are in hours, and all figures are notional.
  system:
    series:
      - {name: raise the team, success: 0.995, time: {triangular: [0.2, 0.4, 1.0]}}
      - name: find the casualty
        parallel:
          - {name: locate the phone, success: 0.4, time: {uniform: [0.1, 0.6]}}
          - name: drone sorties
            start: flying
            success: found
            transitions:
              flying:
                found: {p: 0.35, time: {uniform: [0.1, 0.5]}}
                recharging: {p: 0.55, time: 0.5}
                grounded: {p: 0.1}
              recharging:
                flying: {p: 1, time: {triangular: [0.1, 0.2, 0.5]}}
          - {name: ground search, success: 0.85, time: {weibull: {shape: 1.8, scale: 3.0}}}
      - name: reach the casualty
        parallel:
          - series:
              - {name: weather clears, success: 0.6, time: {exponential: 1.5}}
              - {name: helicopter, success: 0.97, time: {lognormal: {mean: 0.6, sd: 0.15}}}
          - {name: on foot, success: 0.98, time: {gamma: {shape: 9, scale: 0.3}}}
      - {name: stabilise, success: 0.99, time: {lognormal: {mean: 0.5, sd: 0.2}}}
