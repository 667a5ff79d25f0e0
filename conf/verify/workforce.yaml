# @package _global_
# A tenfold growth of four ranks, against the differential model.
name: verify_workforce
model: workforce
params: {steady_from: 240}
replications: 1000
reference:
  function: engines.models.workforce:expected
  claims:
    - {paper: Henderson, claim: "table 2: the population in every year", output: population}
    - {paper: Henderson, claim: "table 2: the population in year 160", output: population, time: 160}
    - {paper: Henderson, claim: "table 2: the steady population", output: steady.total}
    - {paper: Henderson, claim: "table 2: the steady attrition rate", output: steady.attrition}
    - {paper: Henderson, claim: "table 3: the population of rank 0", output: steady.population.rank0}
    - {paper: Henderson, claim: "table 3: ranks 1 to 3 are at their targets", output: "steady.population.rank[123]"}
    - {paper: Henderson, claim: "table 3: the effective attrition of rank 0", output: steady.outflow.rank0}
    - {paper: Henderson, claim: "table 3: the effective attrition of rank 1", output: steady.outflow.rank1}
    - {paper: Henderson, claim: "table 3: the effective attrition of rank 2", output: steady.outflow.rank2}
    - {paper: Henderson, claim: "table 3: the effective attrition of rank 3", output: steady.outflow.rank3}
