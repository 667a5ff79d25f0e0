"""Plans shards of work and runs them on Ray actors, in a child process or in this one.

A *cell* is one replication of one point, and a *shard* is a rectangle of cells that one worker runs in one call. The
*driver* is the process that the user started; it alone writes the results. Read the modules in this order:

- `scheduler` is the way in. It finds the cells that are missing, and repeats work that a check discards.
- `plan` cuts them into shards, and `dispatch` hands those to a `pool` and stores what comes back.
- `worker` runs a shard: in the driver, in the `child` process or in an actor (`ray`). `shards` has their messages.
- `context` chooses among those, `hand_over` moves the work to actors, and `machinery` holds what stages share.
- `exact_jobs` looks after exact computations that take longer than a shard.
- `isolation`, `fresh_check`, `shared_files` and `failures` watch for results that cannot be trusted.
"""
