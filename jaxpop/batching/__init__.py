"""Many members: sweeps, chunks, devices, clusters and checkpoints."""
