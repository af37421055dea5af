"""Daily minimum temperature at 4,577 stations: predict a tenth of them from the rest."""

from . import datasets, downscaling


def main() -> None:
    parser = downscaling.parser(__doc__)
    parser.add_argument("path", help="tmin.RData, from github.com/mlkrock/BasisGraphicalLasso")
    chosen = parser.parse_args()
    downscaling.study(datasets.stations(chosen.path), mean=0, on_grid=False, only=chosen.rows)


if __name__ == "__main__":
    main()
