"""Three ways to the same sums over a step's samples: `func`, `layerwise` and `microbatch`."""
