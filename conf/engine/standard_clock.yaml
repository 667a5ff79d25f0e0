# One stream of exponential events drives all designs.
name: standard_clock
_target_: engines.concurrent.clock.StandardClock
max_steps: 10000000
