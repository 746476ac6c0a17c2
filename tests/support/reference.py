"""Published and independently simulated figures. All are for d = (2,2), ratio 5 and exponential sizes."""

# Gardner et al. (2020), table 1, with a fifth of the servers fast: policy, load, then p_fast, p_slow and the mean at
# the optimum and under the heuristic. None is "any".
PAPER_TABLE = [
    ("jiq", 0.14, None, 0, 0.384, None, 0, 0.384),
    ("jiq", 0.24, None, 0, 0.443, None, 0, 0.443),
    ("jiq", 0.34, 0.999, 0.018, 0.575, None, 0, 0.576),
    ("jiq", 0.44, 1, 0.426, 0.742, 1, 0.444, 0.743),
    ("jiq", 0.54, 1, 0.723, 0.868, 1, 1, 0.879),
    ("jiq", 0.64, 1, 1, 0.967, 1, 1, 0.967),
    ("jiq", 0.74, 1, 1, 1.101, 1, 1, 1.101),
    ("jiq", 0.84, 0.877, 1, 1.547, 1, 1, 1.605),
    ("jiq", 0.90, 0.714, 1, 2.331, 0.555, 1, 2.908),
    ("jiq", 0.98, 0.579, 1, 10.677, 0.555, 1, 12.837),
    ("jsq", 0.14, None, 0, 0.383, None, 0, 0.383),
    ("jsq", 0.24, None, 0, 0.429, None, 0, 0.429),
    ("jsq", 0.34, None, 0, 0.514, None, 0, 0.514),
    ("jsq", 0.44, 1, 0.103, 0.677, None, 0, 0.689),
    ("jsq", 0.54, 1, 0.405, 0.832, 1, 0.444, 0.833),
    ("jsq", 0.64, 1, 0.722, 0.946, 1, 1, 0.954),
    ("jsq", 0.74, 1, 1, 1.039, 1, 1, 1.039),
    ("jsq", 0.84, 1, 1, 1.217, 1, 1, 1.217),
    ("jsq", 0.90, 0.839, 1, 1.595, 1, 1, 1.957),
    ("jsq", 0.98, 0.597, 1, 3.243, 0.555, 1, 3.659),
]

# From a separate simulator, 20 million requests each, good to 1% (3% at load 0.9):
# policy, k_fast, k_slow, load, p_fast, p_slow, mean, p99.
FINITE_FLEETS = [
    ("jsq", 4, 16, 0.54, 1, 0.405, 0.867, 5.57),
    ("jsq", 4, 16, 0.74, 1, 1, 1.111, 6.55),
    ("jsq", 4, 16, 0.90, 0.839, 1, 2.586, 11.87),
    ("jsq", 4, 16, 0.90, 0.65, 1, 2.061, 10.70),
    ("jiq", 4, 16, 0.74, 1, 1, 1.197, 6.67),
    ("jsq", 2, 8, 0.74, 1, 1, 1.235, 6.68),
]
