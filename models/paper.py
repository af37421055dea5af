"""Figures from the paper's simulation tables: medians of 50 trials, at N = 10, 30, 50 and 100."""

Row = tuple[float, float, float, float]

BY_LAMBDA: dict[str, dict[str, dict[str, Row]]] = {
    "block-diagonal": {
        "0.1": {
            "precision": (9.35, 3.32, 1.76, 0.733),
            "inverse": (2.88, 1.54, 1.16, 0.795),
            "missed_nonzero": (21.1, 2.91, 0, 0),
            "missed_zero": (20.5, 44.4, 52.5, 54.2),
        },
        "0.316": {
            "precision": (2.67, 0.821, 0.468, 0.277),
            "inverse": (2.51, 1.19, 0.8, 0.435),
            "missed_nonzero": (21.8, 4.36, 0, 0),
            "missed_zero": (18.2, 28.2, 26.9, 19.2),
        },
        "1": {
            "precision": (0.679, 0.444, 0.436, 0.4323),
            "inverse": (1.51, 0.515, 0.421, 0.397),
            "missed_nonzero": (26.9, 13.8, 8.73, 4.36),
            "missed_zero": (11.1, 4.82, 1.54, 0.1),
        },
        "3.16": {
            "precision": (0.61, 0.544, 0.539, 0.533),
            "inverse": (0.654, 0.571, 0.548, 0.538),
            "missed_nonzero": (51.6, 56, 56, 56),
            "missed_zero": (0.25, 0, 0, 0),
        },
        "10": {
            "precision": (0.614, 0.542, 0.539, 0.533),
            "inverse": (0.651, 0.573, 0.548, 0.538),
            "missed_nonzero": (56, 55.3, 56, 56),
            "missed_zero": (0, 0, 0, 0),
        },
    },
    "hub and spoke": {
        "0.1": {
            "precision": (4.9, 1.58, 0.856, 0.397),
            "inverse": (1.28, 0.739, 0.563, 0.37),
            "missed_nonzero": (12.6, 2.29, 0, 0),
            "missed_zero": (18.9, 34.1, 35.7, 30.2),
        },
        "0.316": {
            "precision": (1.24, 0.367, 0.24, 0.181),
            "inverse": (1.15, 0.63, 0.47, 0.31),
            "missed_nonzero": (12, 0.57, 0, 0),
            "missed_zero": (13.5, 12.1, 8.27, 4.1),
        },
        "1": {
            "precision": (0.487, 0.336, 0.331, 0.33),
            "inverse": (0.901, 0.552, 0.474, 0.401),
            "missed_nonzero": (12, 1.15, 0, 0),
            "missed_zero": (3.4, 1.22, 0.6, 0.17),
        },
        "3.16": {
            "precision": (0.569, 0.492, 0.492, 0.496),
            "inverse": (0.819, 0.796, 0.804, 0.812),
            "missed_nonzero": (44.7, 45.9, 49.3, 55),
            "missed_zero": (0.24, 0.03, 0.01, 0),
        },
        "10": {
            "precision": (0.585, 0.499, 0.495, 0.498),
            "inverse": (0.85, 0.828, 0.824, 0.82),
            "missed_nonzero": (65.3, 65.3, 65.3, 65.3),
            "missed_zero": (0, 0, 0, 0),
        },
    },
    "random": {
        "0.1": {
            "precision": (5.06, 1.62, 0.893, 0.43),
            "inverse": (0.476, 0.141, 0.161, 0.076),
            "missed_nonzero": (35.7, 21.9, 17.8, 14.9),
            "missed_zero": (19.4, 34.1, 35.6, 29.8),
        },
        "0.316": {
            "precision": (1.46, 0.446, 0.315, 0.275),
            "inverse": (0.475, 0.14, 0.16, 0.076),
            "missed_nonzero": (39.4, 32.7, 32.7, 33.5),
            "missed_zero": (13.7, 10.6, 6.13, 2.57),
        },
        "1": {
            "precision": (0.827, 0.422, 0.366, 0.347),
            "inverse": (0.474, 0.139, 0.16, 0.074),
            "missed_nonzero": (49.1, 49.1, 49.8, 49.8),
            "missed_zero": (2.57, 1.61, 1.54, 1.4),
        },
        "3.16": {
            "precision": (0.777, 0.436, 0.387, 0.372),
            "inverse": (0.463, 0.1355, 0.16, 0.071),
            "missed_nonzero": (52, 52, 52, 52),
            "missed_zero": (1.43, 1.17, 1, 0.79),
        },
        "10": {
            "precision": (0.698, 0.449, 0.41, 0.392),
            "inverse": (0.471, 0.13, 0.159, 0.066),
            "missed_nonzero": (52.8, 52.8, 52.8, 52.8),
            "missed_zero": (0.88, 0.42, 0.22, 0.1),
        },
    },
}
"""Errors in Q at each penalty."""

BEST: dict[str, dict[str, Row]] = {
    "block-diagonal": {
        "precision": (0.61, 0.444, 0.436, 0.277),
        "inverse": (0.654, 0.515, 0.421, 0.435),
        "missed_nonzero": (51.6, 13.8, 8.73, 0),
        "missed_zero": (0.25, 4.8, 1.54, 19.2),
        "variance": (0.041, 0.041, 0.059, 0.041),
        "nugget": (0.224, 0.184, 0.232, 0.236),
        "support": (0.027, 0.019, 0.043, 0.035),
        "range": (0.027, 0.043, 0.036, 0.044),
        "smoothness": (0.043, 0.073, 0.062, 0.06),
    },
    "hub and spoke": {
        "precision": (0.487, 0.336, 0.24, 0.181),
        "inverse": (0.901, 0.552, 0.47, 0.31),
        "missed_nonzero": (12, 1.15, 0, 0),
        "missed_zero": (3.4, 1.22, 8.27, 4.1),
        "variance": (0.059, 0.059, 0.041, 0.059),
        "nugget": (0.342, 0.222, 0.288, 0.27),
        "support": (0.035, 0.039, 0.021, 0.027),
        "range": (0.051, 0.052, 0.045, 0.037),
        "smoothness": (0.082, 0.084, 0.071, 0.059),
    },
    "random": {
        "precision": (0.698, 0.422, 0.316, 0.275),
        "inverse": (0.471, 0.139, 0.16, 0.076),
        "missed_nonzero": (52.8, 49.1, 32.7, 33.5),
        "missed_zero": (0.877, 1.61, 6.1, 2.57),
        "variance": (0.241, 0.12, 0.101, 0.601),
        "nugget": (0.284, 0.226, 0.21, 0.2),
        "support": (0.213, 0.06, 0.055, 0.108),
        "range": (0.075, 0.048, 0.052, 0.044),
        "smoothness": (0.086, 0.07, 0.054, 0.101),
    },
    "short range": {
        "precision": (0.628, 0.445, 0.436, 0.277),
        "inverse": (0.653, 0.517, 0.423, 0.436),
        "missed_nonzero": (52, 13.8, 8, 0),
        "missed_zero": (0.223, 4.9, 1.53, 19.4),
        "variance": (0.081, 0.061, 0.061, 0.061),
        "nugget": (0.278, 0.21, 0.254, 0.29),
        "support": (0.675, 0.73, 0.705, 0.699),
        "range": (0.001, 0.001, 0.001, 0.001),
        "smoothness": (0.038, 0.039, 0.039, 0.036),
    },
}
"""Errors in Q at the penalty that comes closest to the true Q, and errors in the small scale."""

LOG_NUGGET: dict[str, Row] = {
    "block-diagonal": (-2.07, -2.05, -2.01, -2.02),
    "Wendland": (-0.302, -0.301, -0.306, -0.304),
}
"""The mean, not the median, of the fitted log10 nugget."""
