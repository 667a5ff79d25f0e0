# @package _global_
# ATCAL, the diffusion machine and rational approximation.
name: verify_metamodels
model: orchestrator.verification.hierarchies:metamodels
workers: 0
replications: 1
reference:
  function: orchestrator.verification.hierarchies:metamodels_expected
  claims:
    - {paper: Cassandras, claim: "ATCAL returns its calibration's losses: relative error", output: atcal_error}
    - {paper: Cassandras, claim: "the diffusion machine learns a correlated pair", output: fits.diffusion}
    - {paper: Cassandras, claim: "independent marginals do not", output: fits.independent}
    - {paper: Cassandras, claim: "10 by 10 image: pixels wrong by a threshold", output: wrong_pixels.threshold}
    - {paper: Cassandras, claim: "by the diffusion machine", output: wrong_pixels.exact}
    - {paper: Cassandras, claim: "with the DDA sigmoid", output: wrong_pixels.dda}
    - {paper: Cassandras, claim: "the DDA sigmoid's largest error", output: dda_error}
    - {paper: Cassandras, claim: "closed network at 200 from 10: relative error", output: network_error}
