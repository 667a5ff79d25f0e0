# @package _global_
# A diffusion machine learns both sides' losses in the notional engagement, and then stands in for it.
name: stand_in
upstream:
  model: engagement
  params: {fog: 0}
  replications: 2000
stand_in: {outputs: [blue_losses, red_losses]}
replications: 20000
