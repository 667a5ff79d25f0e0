"""Finds where a replication's time goes, for `orchestrate profile`.

`session` has a child process run the `workload`, while two samplers watch it. `py_spy` sees the exact line from
outside, but not the native functions that the line calls. `timer` names those from inside, through `callees`, but sees
lines less exactly. `stacks` joins the two, `shares` adds the samples up, and `sinks` recognises the common wastes.

Neither sampler hooks calls. A profiler that does, such as pyinstrument or cProfile, charges its own cost to whatever
makes many small calls, and that is SimPy.
"""
