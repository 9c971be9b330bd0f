"""Storage scenarios: data kept by a cluster whose nodes are lost one after another."""
