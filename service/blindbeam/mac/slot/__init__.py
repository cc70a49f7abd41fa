"""The steps of a slot, which `schedule` takes in order. Those that visit every paired user are kernels."""
