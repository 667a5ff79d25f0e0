"""The same jobs in other tools. Each runs as a script, and prints its answers on lines that start with =."""
