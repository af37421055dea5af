"""Daily minimum temperature at 4,577 stations: predict a tenth of them from the rest.

The data are Krock, Kleiber and Becker's. Download tmin.RData from
https://github.com/mlkrock/BasisGraphicalLasso.
"""

from . import datasets, downscaling


def main() -> None:
    parser = downscaling.parser(__doc__, downscaling.INGREDIENTS)
    parser.add_argument("path", help="tmin.RData, from github.com/mlkrock/BasisGraphicalLasso")
    chosen = parser.parse_args()
    tasks = {"stations": datasets.stations(chosen.path)}
    downscaling.study(tasks, {}, downscaling.ingredients(mean=0), chosen.rows)


if __name__ == "__main__":
    main()
