"""What version 0.1 offered, which every later version keeps. Never take from these lists."""

import inspect
from argparse import _SubParsersAction
from operator import attrgetter

import pytest

import fsbgl_pymc as fs
from fsbgl_pymc._command.parser import build_parser
from fsbgl_pymc._graph import PrecisionEstimate

FUNCTIONS = {
    "as_fields": """values, *, lon=None, lat=None, x=None, y=None, missing=None, variable=None,
        station=None, replicate=None, stations=None, decimal=None, dayfirst=None,
        date_format=None""",
    "compare": "fits, truth=None, given=None, *, held_out=None",
    "fit": """fields, *, basis='auto', cov='auto', nugget=None, penalty='cv', mean='empirical',
        scale='auto', method='laplace', precision='graph', errors=None, max_support=None,
        weight_by_distance=False, rounds=0, bootstrap=0, engine='auto', unit=None, draws=1000,
        tune=200, chains=2, random_seed=None, progressbar=True, checkpoint=None""",
    "interpolator": "field",
    "laplace": "draws=1000, *, model=None, random_seed=None",
    "load": "path, *, basis=None, cov=None, functions=()",
    "nuts_start": "chains=2, *, model=None, random_seed=None",
    "open_fields": """path, variable=None, *, missing=None, station=None, replicate=None,
        stations=None, encoding=None, delimiter=None, decimal=None, dayfirst=None,
        date_format=None""",
    "open_places": "path, variable=None, *, encoding=None, delimiter=None, decimal=None",
    "plots.axes": "like, rows=1, columns=1, **options",
    "plots.correlation": "fit, point, ax=None, **options",
    "plots.covariance": "fit, ax=None, *, level=0.95, **options",
    "plots.field": """array, ax=None, *, kind='value', title=None, label=None, colorbar=True,
        **options""",
    "plots.neighbours": "fit, function, ax=None, **options",
    "plots.penalty_path": "fit, ax=None, **options",
    "plots.pit": "values, ax=None, *, bins=20, **options",
    "plots.prediction": "result, ax=None, *, truth=None, **options",
    "plots.sd": "fit, ax=None, **options",
    "plots.sparsity": "fit, ax=None, *, functions=()",
}
CLASSES = {
    "Cosine": "frequencies=11, domain=None, *, sphere=False",
    "Covariance": "*, variance=None, support=None, max_support=None",
    "EOFs": "share=0.7, *, patterns=None",
    "Fit": "record",
    "FullScale": """basis='auto', precision=None, cov='auto', nugget=None, *, scale=None,
        engine='auto', unit=None""",
    "GaspariCohn": "*, variance=None, support=None, max_support=None, a=-0.1",
    "Needlets": "levels=3",
    "Posterior": "observation, source",
    "Regression": "*covariates",
    "TaperedMatern": """*, variance=None, support=None, max_support=None, range=None,
        smoothness=None""",
    "Wendland": "*, variance=None, support=None, max_support=None",
    "WendlandBasis": "levels=3, nodes=4, overlap=2.5, *, layout=None",
}
OF_A_COVARIANCE = {
    "__add__": "other",
    "__call__": "distance, geometry=None",
    "correlation": "distance",
    "with_parameters": "values",
}
OF_A_PREDICTOR = {
    "coefficients": "given=None, *, posterior_draws=8",
    "cross_validate": "given=None, *, folds=5, blocks=32, weights=None, posterior_draws=1",
    "decompose": "given=None, *, posterior_draws=8",
    "log_likelihood": "fields=None, *, posterior_draws=8",
    "pit": "truth, given=None, *, averaged=False, posterior_draws=8",
    "predict": "at, given=None, *, quantiles=(), exceed=(), averaged=False, posterior_draws=8",
    "regional_mean": """at, given=None, *, region=None, weights='area', averaged=False,
        posterior_draws=8""",
    "score": "truth, given=None, *, by=None, weights=None, averaged=False, posterior_draws=8",
    "simulate": """at, given=None, *, draws=100, conditional=True, latent=False, averaged=False,
        posterior_draws=8, random_seed=None""",
}
METHODS = {
    "Cosine": {"__call__": "points", "sized_to": "points, *, sphere=False"},
    "Covariance": OF_A_COVARIANCE,
    "EOFs": {"__call__": "points", "sized_to": "points, anomalies, *, sphere=False"},
    "Fit": OF_A_PREDICTOR | {"save": "path"},
    "FullScale": {
        "conditional": "name, at, given=None, *, pred_noise=False, observed=None",
        "engine": "observed=None",
        "estimate_precision": "draws, penalty='cv', *, observed=None",
        "marginal_likelihood": "name, fields, mu=0, *, errors=None",
        "posterior": "draws, *, observed=None",
    },
    "GaspariCohn": OF_A_COVARIANCE,
    "Needlets": {"__call__": "points", "harmonics": "points"},
    "Posterior": OF_A_PREDICTOR | {"evaluate": "outputs, count", "training_terms": ""},
    "TaperedMatern": OF_A_COVARIANCE,
    "Wendland": OF_A_COVARIANCE,
    "WendlandBasis": {"__call__": "points", "sized_to": "points, *, sphere=False"},
}
ATTRIBUTES = {
    "Cosine": "centres domain frequencies level sphere",
    "Covariance": "chordal max_support parameters support terms variance",
    "EOFs": "centres level patterns share",
    "Fit": """basis caic cov edge_stability fields hat_trace idata parameters path penalty
        precision regression scale warnings""",
    "GaspariCohn": "a",
    "Needlets": "centres level levels mixing",
    "Regression": "covariates",
    "TaperedMatern": "range smoothness",
    "WendlandBasis": "centres layout level levels nodes overlap",
}
OF_AN_ESTIMATE = "precision penalty method converged gap steps objective path notes recipe"

# After a colon is how many values a flag takes, if not one.
COMMON = "-h:0 --help:0 --json:0 -q:0 --quiet:0 --traceback:0"
OUTPUT = "-o --output --overwrite:0"
READING = """--variable --select --missing --station --replicate --stations --encoding --delimiter
    --decimal --dayfirst:0 --no-dayfirst:0 --date-format"""
GIVEN = "--given:+ --averaged:0 --posterior-draws"
WHERE = "--resolution --grid --points --bounds:4 --grid-variable --mask:0 --no-mask:0"
MODEL = """--basis --levels --cov --fix --nugget --max-support --unit --mean --covariate --scale
    --errors --precision --penalty --bootstrap --rounds --method --draws --tune --chains --engine"""
DRAWS = "--seed --draws --latent:0 --conditional:0 --no-conditional:0"
COMMANDS = {
    "fit": (["+"], f"{COMMON} {OUTPUT} --seed {MODEL} {READING}"),
    "summary": ([None], COMMON),
    "predict": ([None], f"{COMMON} {OUTPUT} {WHERE} {GIVEN} {READING} --quantiles:+ --exceed:+"),
    "simulate": ([None], f"{COMMON} {OUTPUT} {WHERE} {GIVEN} {READING} {DRAWS}"),
    "score": ([None, "+"], f"{COMMON} --weights {GIVEN} {READING}"),
}
CHOICES = {
    ("fit", "--basis"): "auto needlets wendland cosine eofs none",
    ("fit", "--cov"): "matern wendland gaspari-cohn none",
    ("fit", "--scale"): "auto none",
    ("fit", "--method"): "laplace map nuts",
    ("fit", "--engine"): "auto zonal banded cholmod dense",
    ("score", "--weights"): "area",
}


def broken_calls(function, released):
    """The arguments through which a call to the released signature would now go wrong."""
    old = inspect.signature(eval(f"lambda {' '.join(released.split())}: None")).parameters
    new = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}

    def kept(position, was):
        now = new.get(was.name)
        if now is None or (was.default is not was.empty and now.default != was.default):
            return False
        if was.kind is was.KEYWORD_ONLY:
            return now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        in_place = was.kind is was.VAR_KEYWORD or list(new).index(was.name) == position
        return now.kind is was.kind and in_place

    def required(p):
        return p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)

    changed = [was.name for position, was in enumerate(old.values()) if not kept(position, was)]
    return changed + [name for name, p in new.items() if name not in old and required(p)]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a=0, b=1, d=3, *, e=4, c=2: None, []),
        (lambda b=1, a=0, *, c=2: None, ["a", "b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_only_additions_count_as_harmless(function, broken):
    assert broken_calls(function, "a, b=1, *, c=2") == broken


def test_names():
    in_plots = {f"plots.{name}" for name in fs.plots.__all__}
    assert {*FUNCTIONS, *CLASSES, "FitWarning", "__version__"} <= {*fs.__all__, *in_plots}
    assert issubclass(fs.FitWarning, UserWarning)
    for kind in (fs.GaspariCohn, fs.TaperedMatern, fs.Wendland):
        assert issubclass(kind, fs.Covariance)


def test_arguments():
    methods = {f"{kind}.{k}": v for kind, own in METHODS.items() for k, v in own.items()}
    broken = {
        name: arguments
        for name, released in (FUNCTIONS | CLASSES | methods).items()
        if (arguments := broken_calls(attrgetter(name)(fs), released))
    }
    assert not broken


def test_attributes():
    kinds = {getattr(fs, name): names for name, names in ATTRIBUTES.items()}
    for kind, names in (kinds | {PrecisionEstimate: OF_AN_ESTIMATE}).items():
        assert set(names.split()) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}


@pytest.fixture(scope="module")
def commands():
    parser = build_parser()
    assert "--version" in parser._option_string_actions
    return next(x for x in parser._actions if isinstance(x, _SubParsersAction)).choices


@pytest.mark.parametrize("name", COMMANDS)
def test_flags(commands, name):
    (counts, flags), actions = COMMANDS[name], commands[name]._actions
    assert [action.nargs for action in actions if not action.option_strings] == counts
    offered = {
        flag if action.nargs is None else f"{flag}:{action.nargs}"
        for action in actions
        for flag in action.option_strings
    }
    assert set(flags.split()) <= offered
    required = {x.option_strings[-1] for x in actions if x.option_strings and x.required}
    assert required <= {"--output"}


def test_choices_and_defaults_of_flags(commands):
    for (name, flag), released in CHOICES.items():
        choices = commands[name]._option_string_actions[flag].choices
        assert choices is None or set(released.split()) <= set(choices)
    assert commands["simulate"].get_default("draws") == 10
