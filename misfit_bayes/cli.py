"""The command line. Heavy modules load inside the commands, so that `check` and `--help` are quick."""

import atexit
import gc
import inspect
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import misfit_bayes as mb
from misfit_bayes.errors import MAX_IMPUTATIONS, InputError, check_choice, check_count, check_probability, quiet

app = typer.Typer(
    help="Relate sparse, irregular trajectories to an outcome.",
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path, Option(help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
RandomSeed = Annotated[int | None, Option("--seed", "--random-seed", min=0, help="Makes the results repeat.")]
Subjects = Annotated[Path | None, Option(help="A second table, with a row per subject.")]
Scheduler = Annotated[
    str | None, Option(help="A Dask scheduler's address, or 'local' to start a cluster on this machine.")
]
Workers = Annotated[int | None, Option(min=1, help="The number of local processes.")]


def _by_curve(given: list[str], flag: str, example: str) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    if not all("=" in each for each in given):
        raise InputError(f"Give {flag} once for all curves, or as NAME={example} for each curve that needs one.")
    return {name: choice for name, _, choice in (each.rpartition("=") for each in given)} or None


def _for_each(given: str | dict[str, str] | None, parse: Callable[[str], Any]) -> Any:
    if isinstance(given, dict):
        return {name: parse(text) for name, text in given.items()}
    return None if given is None else parse(given)


def _limits(text: str) -> tuple[float | None, ...]:
    with suppress(ValueError):
        low, high = (None if end.strip().lower() in ("", "none") else float(end) for end in text.split(","))
        return low, high
    raise InputError(f"--limits takes LOW,HIGH, of which one may be left out, as in '0.5,'; got {text!r}.")


def _read(
    file: Annotated[Path, Argument(help="A table with a row per visit.")],
    subject: Annotated[
        list[str] | None, Option(help="The column of labels ('subject'); repeat if --subjects names it otherwise.")
    ] = None,
    time: Annotated[str, Option(help="The column of times.")] = "time",
    value: Annotated[
        list[str] | None, Option(help="The column of values ('value'); repeat for several curves.")
    ] = None,
    outcome: Annotated[str, Option(help="The column of outcomes.")] = "outcome",
    covariate: Annotated[list[str] | None, Option(help="A covariate's column; may be repeated.")] = None,
    categorical: Annotated[list[str] | None, Option(help="A covariate whose numbers are categories.")] = None,
    subjects: Subjects = None,
    domain: Annotated[tuple[float, float] | None, Option(help="The first and last time to model: 0,10.")] = None,
    outside: Annotated[str, Option(help="For visits outside the domain: error or drop.")] = "error",
    event: Annotated[str | None, Option(help="The outcome's level that is the event.")] = None,
    exposure: Annotated[str | None, Option(help="For counts, the column of exposures.")] = None,
    followup: Annotated[str | None, Option(help="For survival, the column of event or censoring times.")] = None,
    landmark: Annotated[
        float | None, Option(help="For survival, the time at which it starts; without it, all visits are used.")
    ] = None,
    curve: Annotated[str | None, Option(help="In a long table, the column that names the curve.")] = None,
    curves: Annotated[list[str] | None, Option(help="A curve to keep from it; may be repeated.")] = None,
    origin: Annotated[str | None, Option(help="Count time from this column, or from first_visit.")] = None,
    missing: Annotated[list[str] | None, Option(help="A code for a missing value, or NAME=code; repeatable.")] = None,
    encoding: Annotated[str | None, Option(help="The file's text encoding.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="The order in dates such as 01/02/2024.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    competing: Annotated[
        list[str] | None,
        Option(help="A level that rules the event out; may be repeated. Or none."),
    ] = None,
    transform: Annotated[
        list[str] | None, Option(help="log or sqrt; or for one curve NAME=log, which may be repeated.")
    ] = None,
    wide: Annotated[bool, Option("--wide", help="A row per subject, with columns such as bmi_1 and bmi_2.")] = False,
    flag: Annotated[list[str] | None, Option(help="A column in which a blank means no; may be repeated.")] = None,
    drop_duplicates: Annotated[bool, Option("--drop-duplicates", help="Leave out copies of a visit.")] = False,
    limits: Annotated[
        list[str] | None, Option(help="Limits of measurement: LOW,HIGH or LOW, or ,HIGH; or NAME=LOW,HIGH for a curve.")
    ] = None,
    merge_within: Annotated[
        float | None, Option(help="Average visits that follow each other within this time.")
    ] = None,
    formula: Annotated[str | None, Option(help="In place of --covariate, as in 'cr(age, df=4) + arm * sex'.")] = None,
    cluster: Annotated[str | None, Option(help="The column of sites, schools or families.")] = None,
    matched: Annotated[str | None, Option(help="The column of matched sets, with one case in each.")] = None,
    entry: Annotated[
        str | None, Option(help="For survival, the column of times of entry; or one time; or first_visit.")
    ] = None,
) -> Any:
    options = dict(locals())
    options |= {"value": value or "value", "covariates": options.pop("covariate"), "flags": options.pop("flag")}
    options |= {"subject": subject or "subject", "entry": entry and _time_or_column(entry)}
    options["competing"] = [] if competing == ["none"] else competing or None
    options["transform"] = _by_curve(transform or [], "--transform", "log")
    options["limits"] = _for_each(_by_curve(limits or [], "--limits", "0.5,"), _limits)
    with quiet():  # The notes, which are printed, repeat them.
        return mb.read_curves(options.pop("file"), **options)


def _reading_command(command: Callable[..., None]) -> None:
    """Register a command whose first argument is the data, with `_read`'s options in that argument's place."""
    reading, own = inspect.signature(_read).parameters, list(inspect.signature(command).parameters.values())[1:]

    def run(**options: Any) -> None:
        command(_read(**{name: options.pop(name) for name in reading}), **options)

    run.__signature__ = inspect.Signature([*reading.values(), *own])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*reading.values(), *own)}
    app.command(command.__name__, help=command.__doc__)(run)


@contextmanager
def _process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        try:
            yield pool
        except KeyboardInterrupt:  # The pool would wait for the tasks that it has queued.
            for process in multiprocessing.active_children():
                process.terminate()
            raise


def _executor(scheduler: str | None, workers: int | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return _process_pool(workers) if workers and workers > 1 else nullcontext()
    from misfit_bayes.data.text import extra

    distributed = extra("distributed", "dask", "--scheduler")
    if scheduler == "local":
        return distributed.Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    try:
        return distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None


def _numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, as in 0,1,3; got {text!r}.") from None


def _noise_sd(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    raise InputError(f"--noise-sd takes a number, as in 0.3 or bili=0.3; got {text!r}.")


def _shape(given: list[str]) -> Any:
    def one(text: str) -> str | list[float]:
        return _numbers(text, "--shape, unless it names one,") if any(map(str.isdigit, text)) else text

    return _for_each(_by_curve(given, "--shape", "last") or "smooth", one)


def _history(given: list[str]) -> Any:
    """For all curves, the flag may also be repeated."""
    given = given if any("=" in each for each in given) else [",".join(given)] * bool(given)
    return _for_each(_by_curve(given, "--history", "slope"), lambda text: text if text == "none" else text.split(","))


def _time_or_column(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text


@app.command()
def demo(
    out: Out = Path("misfit-demo"),
    seed: RandomSeed = 1,
    overwrite: Overwrite = False,
    report: Annotated[bool, Option("--report", help="Write the HTML report too.")] = False,
) -> None:
    """Analyse the PBC example: log bilirubin in years 0 to 3, and death by year 7."""
    from misfit_bayes.report.batch import Analysis
    from misfit_bayes.report.folder import ResultsFolder

    folder = ResultsFolder(out, "demo", overwrite)
    print("Fitting the PBC data. The first run also compiles the model, which takes under a minute.", file=sys.stderr)
    data = mb.datasets.pbc()
    schema = replace(
        data.schema, time="year", outcome="death by year 7", curves=("log bilirubin",), values=("log bilirubin",)
    )
    Analysis(mb.JointModel(), mb.TwoStage(), report=report).run(replace(data, schema=schema), folder, random_seed=seed)


@_reading_command
def check(data: Any) -> None:
    """Read a file, and say what was read, dropped and recoded."""
    print(data)


@_reading_command
def fit(
    data: Any,
    out: Out = Path("misfit-results"),
    overwrite: Overwrite = False,
    family: Annotated[
        str, Option(help="auto, gaussian, binary, poisson, negative_binomial, gamma, categorical, ordinal or survival.")
    ] = "auto",
    components: Annotated[
        int | None, Option(help="The joint model's components; by default chosen from the data.")
    ] = None,
    noise: Annotated[str, Option(help="normal or student_t.")] = "normal",
    noise_sd: Annotated[list[str] | None, Option(help="The known measurement error; or NAME=SD for a curve.")] = None,
    prevalence: Annotated[float | None, Option(help="The population's event rate, for a case-control sample.")] = None,
    method: Annotated[
        str | None, Option(help="The two-stage method: MuC, MeC, MuU or MeU; by default one that suits the family.")
    ] = None,
    pooled_components: Annotated[int | None, Option(help="Components in the pooled regressions; by default 2.")] = None,
    imputations: Annotated[int, Option(help="The number of imputations.")] = 200,
    bootstrap: Annotated[bool, Option(help="Allow for the first stage's error, which the paper does not.")] = True,
    sensitivity: Annotated[bool, Option("--sensitivity", help="Add the sensitivity analysis.")] = False,
    periods: Annotated[str | None, Option(help="The edges of periods, as in 0,1,3; by default thirds.")] = None,
    shape: Annotated[
        list[str] | None,
        Option(help="Of beta: smooth, constant, linear, first, last, none or edges; or NAME=last for a curve."),
    ] = None,
    by: Annotated[str | None, Option(help="A covariate whose levels get a beta each.")] = None,
    nonlinear: Annotated[
        list[str] | None, Option(help="level or rise: the effect that may bend; or NAME=level for a curve.")
    ] = None,
    history: Annotated[
        list[str] | None,
        Option(help="Without a landmark: value, slope, average, weighted or none, as in value,slope; or NAME=slope."),
    ] = None,
    window: Annotated[float | None, Option(help="How far back an average or weighted history looks.")] = None,
    compare_shapes: Annotated[
        bool, Option("--compare-shapes", help="Rank the shapes of beta, or the histories.")
    ] = False,
    cross_validate: Annotated[bool, Option("--cross-validate", help="Score it against plain regressions.")] = False,
    horizon: Annotated[list[float] | None, Option(help="A time by which that scores risks; may be repeated.")] = None,
    score_from: Annotated[
        list[float] | None, Option(help="Without --landmark: a landmark from which it does; may be repeated.")
    ] = None,
    draws: Annotated[int | None, Option(min=8, help="Draws per chain.")] = None,
    tune: Annotated[int | None, Option(min=1, help="Warm-up draws per chain.")] = None,
    chains: Annotated[int, Option(min=1, help="The number of chains.")] = 4,
    cores: Annotated[int | None, Option(min=1, help="How many to use; by default all.")] = None,
    target_accept: Annotated[float | None, Option(help="Usually 0.8; raise it if draws diverge.")] = None,
    sampler: Annotated[str, Option(help="auto, or nuts to keep large samples from using a fitted proposal.")] = "auto",
    seed: RandomSeed = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Fit the joint model, print the comparison, and write the fit, tables, figures and report."""
    from misfit_bayes.comparison.side_by_side import same_regression
    from misfit_bayes.joint.sampling import SAMPLERS
    from misfit_bayes.report.batch import Analysis
    from misfit_bayes.report.folder import ResultsFolder

    if target_accept is not None:
        check_probability("--target-accept", target_accept)
    check_choice("--sampler", sampler, SAMPLERS)
    check_count("--imputations", imputations, 2, MAX_IMPUTATIONS)
    if (horizon or score_from) and not cross_validate:
        raise InputError(
            f"{'--horizon' if horizon else '--score-from'} is for --cross-validate. Add that, or leave it out."
        )
    settings: dict[str, Any] = {"noise": noise, "prevalence": prevalence, "shape": _shape(shape or []), "by": by}
    settings["nonlinear"] = _by_curve(nonlinear or [], "--nonlinear", "level")
    settings |= {"history": _history(history or []), "window": window}
    settings["noise_sd"] = _for_each(_by_curve(noise_sd or [], "--noise-sd", "0.3"), _noise_sd)
    model = mb.JointModel(family, "auto" if components is None else components, **settings)
    most = 2 if components is None else max(components // data.n_curves, 1)
    count = min(2, most) if pooled_components is None else pooled_components
    two_stage = mb.TwoStage(method or "auto", count, imputations, bootstrap=bootstrap, prevalence=prevalence)
    two_stage = same_regression(two_stage, model.response(data).family.name, model)
    edges = None if periods is None else _numbers(periods, "--periods")
    analysis = Analysis(model, two_stage, edges, sensitivity, compare_shapes, cross_validate, horizon or None)
    analysis = replace(analysis, landmarks=score_from or None)
    analysis.check(data)
    with _executor(scheduler, workers) as executor:
        folder = ResultsFolder(out, "fit", overwrite)
        for note in data.notes:
            _say("note", note)
        options = {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "target_accept": target_accept}
        analysis.run(data, folder, executor, random_seed=seed, sampler=sampler, **options)


@app.command()
def predict(
    fit: Annotated[Path, Argument(help="A saved fit, or the folder that holds fit.nc.")],
    file: Annotated[Path, Argument(help="New subjects' visits, with the fit's column names.")],
    subjects: Subjects = None,
    out: Annotated[Path | None, Option(help="A CSV file to write; by default the table is printed.")] = None,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    interval: Annotated[
        str, Option(help="auto, outcome (a new outcome) or mean (the subject's mean or risk).")
    ] = "auto",
    horizon: Annotated[list[float] | None, Option(help="For survival, the time of the risk; may be repeated.")] = None,
    cause: Annotated[str | None, Option(help="With competing events, the one whose incidence is wanted.")] = None,
    landmark: Annotated[
        str | None, Option(help="For a fit without one: a time, a column of times, or last_visit (the default).")
    ] = None,
    within: Annotated[list[float] | None, Option(help="In place of --horizon: how long after that landmark.")] = None,
    by_visit: Annotated[bool, Option("--by-visit", help="A prediction after each visit.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Predict new subjects' outcomes from a saved fit."""
    from misfit_bayes.report.export import csv_text

    if out is not None and out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    result = mb.load(fit / "fit.nc" if fit.is_dir() else fit)
    horizons, lengths = (each[0] if each and len(each) == 1 else each or None for each in (horizon, within))
    since: dict[str, Any] = {"landmark": landmark and _time_or_column(landmark), "within": lengths}
    table = (result.predict_by_visit if by_visit else result.predict)(
        file, subjects, prob=prob, interval=interval, horizon=horizons, cause=cause, **since
    )
    print(f"lower and upper: {table.columns.name}.", file=sys.stderr)
    if out is None:
        print(csv_text(table).replace("\r\n", "\n"), end="")
    else:
        mb.write_table(table, out)


@app.command()
def study(
    name: Annotated[str | None, Argument(help="The study to run; without it, they are listed.")] = None,
    replicates: Annotated[int | None, Option(help="Per cell; each study has its own default.")] = None,
    out: Out = Path("study-results"),
    seed: Annotated[int, Option(min=0, help="Seeds every replicate.")] = 1,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Run a named simulation study. Run it again to resume."""
    from misfit_bayes.simulation.studies import STUDIES, named_study

    if name is None:
        print("\n".join(f"{each.name:22}{each.description}" for each in STUDIES.values()))
        return
    chosen = named_study(name)
    with _executor(scheduler, workers) as executor:
        result = mb.simulation.run_study(
            chosen, replicates=replicates, out=out, random_seed=seed, executor=executor, progressbar=sys.stderr.isatty()
        )
    print(result)
    mb.write_table(result.table, out / f"{name}.csv")


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _with_domain_split(arguments: list[str]) -> list[str]:
    """--domain takes two numbers, which may also have a comma between them, as those of the other flags do."""
    found = list[str]()
    for argument in arguments:
        is_domain = found[-1:] == ["--domain"] or argument.startswith("--domain=")
        found += argument.replace("=", ",").replace(",", " ").split() if is_domain else [argument]
    return found


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for bad input, 130 for an interruption, and 1 for any other failure."""
    if arguments is None:  # The process is ours. Imports make millions of objects, and no garbage worth finding.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    arguments = _with_domain_split(arguments)
    if arguments == ["--version"]:
        print(mb.__version__)
        return 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            status = app(arguments, "misfit-bayes", standalone_mode=False)
        except (InputError, OSError) as error:
            _say("error", error)
            return 2
        except (KeyboardInterrupt, typer.Abort):
            status = 130
        except Exception as error:
            if hasattr(error, "format_message"):  # A usage error.
                _say("error", f"{error.format_message()} See --help.")
                return 2
            _say(
                "error", f"{type(error).__name__}: {error}. This is unexpected; the same call from Python shows where."
            )
            return 1
    if status == 130:
        _say("error", "Interrupted; the results are incomplete.")
    return status or 0
