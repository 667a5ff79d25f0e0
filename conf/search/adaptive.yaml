# Explores ranges and choices within a budget; the designs need not be listed.
name: adaptive
_target_: engines.search.adaptive.adaptive
ranges: null
choices: null
budget: 2000
