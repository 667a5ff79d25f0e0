# @package _global_
# A queue formula fed with arrival rates that switch: scenarios get it right, and their mean does not.
name: modulated
upstream:
  model: engines.models.networks:observed_rate
  replications: 20000
inputs: {arrival_rate: rate}
scenarios: {groups: auto}
model: engines.models.networks:share_full
replications: 1
