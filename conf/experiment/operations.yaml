# @package _global_
# Five-year schedules of operations; give your own table as params.types.
name: operations
model: operations
replications: 1000
