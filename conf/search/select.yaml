# The best of a modest set, with a guarantee or within a budget.
name: select
_target_: engines.search.selection.select
first: 20
probability: 0.95
max_replications: 100000
indifference: null
budget: null
