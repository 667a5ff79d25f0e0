# yaml-language-server: $schema=experiment.schema.json
# Run this with: orchestrate run experiment.yaml
# Any key can be changed there too: orchestrate run experiment.yaml replications=1000 params.hours=12
name: help_desk
model: model.py:help_desk # FILE:FUNCTION, relative to this file

params: # the same at every point
  minutes_per_call: 8

grid: # every combination is a point
  agents: [3, 4, 5, 6]
  calls_per_hour: [15, 20, 25]

replications: 200 # of each point; all points share their random numbers
seed: 0

# Ask a question by removing the # from one of these.
# compare_to: {agents: 4} # paired differences from these points
# precision: {output: cost, relative: 0.02} # replicate until the interval is this tight

# Or pick the best design, with both of these, and one value for calls_per_hour.
# objective: {output: cost, goal: min}
# search: {name: select, indifference: 10}

# Or find the fewest agents that meet a service level, again with one value for calls_per_hour.
# objective: agents
# constraints: [mean_wait <= 2]
