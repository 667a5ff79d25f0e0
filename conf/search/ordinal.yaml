# A short run of many designs; the top few are refined.
name: ordinal
_target_: engines.search.ordinal.ordinal
first: 1
top: 20
refine: 10
sample: null
