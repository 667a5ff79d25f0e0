# How many beds should open for the winter?   orchestrate run examples/surge.yaml
name: surge
model: ward.py:ward
engine: clone
grid:
  extra_beds: range(0, 20)
replications: 30
