"""Each backend's curve, from the evidence of its own traffic. This runs in a process of its own, without a clock."""
