# A notional trade that grows from year 5.   orchestrate run examples/ranks.yaml
model: workforce
params: {ranks: ranks.csv, years: 25}
replications: 500
