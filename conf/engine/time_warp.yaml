# Stored lifetimes of any distribution drive all designs.
name: time_warp
_target_: engines.concurrent.warp.TimeWarp
max_steps: 10000000
