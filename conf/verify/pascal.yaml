# @package _global_
# The work of the three tree engines on the binary tree.
name: verify_pascal
model: orchestrator.verification.trials:tree_work
replications: 1
workers: 0
reference:
  function: orchestrator.verification.trials:tree_work_expected
  claims:
    - {paper: Zeigler, claim: "baseline makes n 2^n transitions at depth 22", output: transitions.baseline}
    - {paper: Zeigler, claim: "tree makes 2 (2^n - 1)", output: transitions.tree}
    - {paper: Zeigler, claim: "merge keeps n (n + 3) / 2 nodes", output: merged_nodes}
    - {paper: Zeigler, claim: "merge is binomial at depth 1,000: largest relative error", output: error_at_1000}
