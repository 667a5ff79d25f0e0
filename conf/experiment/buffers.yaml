# @package _global_
# All 53,130 ways to share 20 waiting slots among six queues, from one event stream.
name: buffers
model: buffers
engine: standard_clock
designs: {allocations: slots, total: 20, parts: 6}
max_events: 100000
replications: 1
