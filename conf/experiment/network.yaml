# @package _global_
# A closed network's throughput with up to 200 customers, predicted from exact results for up to ten.
name: network
upstream:
  model: network
  engine: merge
  grid: {customers: "range(1, 11)"}
  horizon: 1001
  warmup: 1000
extrapolate: {output: throughput, to: [20, 50, 200], limit: 1.0}
