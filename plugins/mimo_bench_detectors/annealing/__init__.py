"""The kernels of `clup-anneal` and `langevin`. They are loaded when a detector first runs."""
