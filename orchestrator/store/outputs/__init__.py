"""Reads stored results as the key `outputs` asks. Nothing derived is stored, so that key can change at any time.

`catalogue` lists what the model has returned, and `binding` resolves an expression's names against that. `evaluation`
and `samples` then work it out for all the replications of one commit at once, and `distributions` for a tree engine.
`view` puts these together for a folder.
"""
