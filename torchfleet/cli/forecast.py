"""The command that trains, saves and scores forecasters."""

from typing import Annotated, Any

from cyclopts import Parameter, validators
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from torchfleet.cli.options import Common, Inputs, Reading, study_from
from torchfleet.cli.printing import messages, show
from torchfleet.cli.run import start
from torchfleet.support.errors import InputError

_RESULT_VERSION = 1


def forecast(
    *inputs: Inputs,
    models: str | None = None,
    every: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    online: Annotated[bool, Parameter(negative="")] = False,
    reading: Reading | None = None,
    common: Common | None = None,
) -> None:
    """Train and save forecasters, score them on the test days, and plot their bands.

    Parameters
    ----------
    models
        Names or checkpoint files, with commas between them.
    every
        Refit after this many test days, as a service would. The checkpoint is not changed.
    online
        With --every, update the field from its posterior instead of refitting it.
    """
    from torchfleet.evaluate.checkpoints import SUFFIX
    from torchfleet.evaluate.report.forecasts import write_forecast_report
    from torchfleet.forecast.backtest import backtest
    from torchfleet.forecast.registry import FORECASTERS
    from torchfleet.support.storage import write_json

    common = common or Common()
    if online and not every:
        raise InputError("--online: also give --every, the test days between two updates.")
    study = study_from(inputs, common, reading, {"models": models})
    saved = {name: FORECASTERS.load(name) for name in study.models if name.endswith(SUFFIX)}
    for name in study.models:
        if name not in saved:
            FORECASTERS.lookup(name)
    pipeline = start(study, common)
    city = pipeline.city
    how: dict[str, Any] = {"seed": study.seed, "device": pipeline.device}
    if not city.test_days:
        raise InputError(
            f"{city.name}: none of its {city.days} day(s) is held out for testing. "
            "Give at least two whole days, with data.test_days above 0."
        )
    for forecaster in saved.values():
        forecaster.check(city)

    results, scores = {}, {}
    for name in study.models:
        forecaster, path = saved.get(name) or pipeline.new_forecaster(name), name
        if name not in saved:
            path = str(pipeline.checkpoints.keep(forecaster.fit(city.training, **how), city))
        updates = online and hasattr(forecaster, "update")
        results[name] = backtest(forecaster, city, every=every, online=updates, **how)
        scores[name] = results[name].summary() | {"checkpoint": path}
    days = [str(day) for day in city.testing.dates]
    values = {"version": _RESULT_VERSION, "city": city.name, "days": days, "models": scores}
    write_json(pipeline.folder / "forecast.json", values)
    show(values, _tables(values), as_json=common.json)
    write_forecast_report(city, results, pipeline.folder / "forecast.html")
    messages.print(f"Report: {pipeline.folder / 'forecast.html'}")


def _tables(values: dict[str, Any]) -> Group:
    days, models = values["days"], values["models"]
    title = f"{values['city']}: {len(days)} test day(s), {days[0]} to {days[-1]}"
    parts: list[Text | Table] = [
        Text(f"{title}\n\nRequests, by pair of zones and step"),
        _table(models),
    ]
    if plugs := {
        name: model["free_plugs"] for name, model in models.items() if model["free_plugs"]
    }:
        parts += [Text("\nFree plugs, by zone and step"), _table(plugs)]
    parts.append(Text("\nHours whose city-wide total lay in the 90% band of the sample paths"))
    for name, model in models.items():
        day, hour = model["hourly_total_coverage"].values()
        if day is not None:
            parts.append(Text(f"{name}: {day:.1%} a day ahead, {hour:.1%} an hour ahead"))
    return Group(*parts)


def _table(models: dict[str, dict[str, Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Horizon", no_wrap=True)
    table.add_column("Model", overflow="fold")
    for heading in ("RMSE", "Interval score", "NLL", "CRPS", "95% coverage"):
        table.add_column(heading, justify="right", no_wrap=True)
    for horizon in ("day_ahead", "next_step"):
        for name, model in models.items():
            scores = model[horizon]
            figures = (f"{scores[key]:.4f}" for key in ("rmse", "interval_score", "nll", "crps"))
            table.add_row(
                horizon.replace("_", " "), Text(name), *figures, f"{scores['coverage']:.1%}"
            )
    return table
