"""100,000 uniform points on the unit square, support 0.014, J = 121, one replicate."""

import numpy as np

import fsbgl_pymc as fs

from .common import alone, compiled, scattered_noise, seconds, table

N_POINTS, NUGGET = 100_000, 0.1
COV = {"variance": 1.0, "range": 0.05, "smoothness": 1.5, "support": 0.014}


def ours() -> float:
    call, gp = compiled(scattered_noise(N_POINTS, 1), fs.Cosine(11), COV, NUGGET)
    assert gp.engine().startswith("cholmod")
    return seconds(call, 3)


def gpboost_value() -> float:
    import gpboost

    fields = scattered_noise(N_POINTS, 1)
    model = gpboost.GPModel(
        gp_coords=np.column_stack([fields["x"], fields["y"]]),
        cov_function="matern",
        cov_fct_shape=COV["smoothness"],
        gp_approx="full_scale_tapering",
        num_ind_points=121,
        cov_fct_taper_range=COV["support"],
        cov_fct_taper_shape=2.0,
        matrix_inversion_method="cholesky",
    )
    parameters = np.array([NUGGET, COV["variance"], COV["range"]])
    # The quicker of two calls leaves out any set-up, as our own first call is left out.
    return min(
        seconds(lambda: model.neg_log_likelihood(parameters, fields.values[0])) for _ in "ab"
    )


def main() -> None:
    (time, peak), (rival, rival_peak) = alone(ours), alone(gpboost_value)
    rows = [
        ["fsbgl-pymc, value and gradient", time, 1.0, peak],
        ["GPBoost, value only", rival, rival / time, rival_peak],
    ]
    table(["Task", "Time (s)", "Time / ours", "Peak memory (GB)"], rows)


if __name__ == "__main__":
    main()
