# @package _global_
# A notional engagement, grouped into scenarios that calibrate ATCAL and Lanchester's equations for other forces.
name: campaign
upstream:
  model: engagement
  replications: 400
inputs: {start: start, shots: shots, kills: kills, present: present, variation: variation}
scenarios: {by: shots}
model: campaign
designs:
  - {method: atcal, replications: 1}
  - {method: lanchester, replications: 400}
grid:
  blue: [[30, 40, 10], [45, 40, 10]]
