# Random candidates challenge a leader; the space need not be listed.
name: comparison
_target_: engines.search.comparison.comparison
updates: 200
candidates: 1
