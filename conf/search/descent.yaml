# Moves one unit of a fixed total at a time, to where it helps most.
name: descent
_target_: engines.search.descent.descent
updates: 60
penalty: 0.1
start: null
