# @package _global_
# People flowing through four ranks; give your own table as params.ranks.
name: workforce
model: workforce
replications: 200
