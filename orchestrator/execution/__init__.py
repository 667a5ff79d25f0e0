"""Plans shards of work and runs them on Ray actors or in this process."""
