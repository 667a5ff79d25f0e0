# Notional operations on two lines.   orchestrate run examples/operations.yaml
model: operations
params:
  types: operations.csv
  concurrency: {abroad: 2}
  years: 10
replications: 1000
