"""The thin PennyLane device and its options. It may import everything else."""
