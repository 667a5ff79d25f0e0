# Independent replications, sharded over workers.
name: replicate
_target_: engines.sampling.replicate.Replicate
max_steps: 10000000
