# How many doctors does the clinic need?   orchestrate run examples/staffing.yaml
name: staffing
model: clinic.py:clinic
params: {hours: 8}
grid:
  doctors: [2, 3, 4]
  arrivals: range(10, 25, 5)
replications: 100
