"""The command that trains, saves and scores forecasters."""

from typing import Annotated, Any

from cyclopts import Parameter, validators

from torchfleet.cli.options import Common, Inputs, study_from
from torchfleet.cli.printing import messages, show
from torchfleet.cli.reading import Reading
from torchfleet.cli.run import announce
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
    from torchfleet.forecast.registry import FORECASTERS
    from torchfleet.forecast.scoring.backtest import backtest
    from torchfleet.report.forecasts import printed_scores, write_forecast_report
    from torchfleet.study.checkpoints import SUFFIX
    from torchfleet.study.pipeline import Pipeline
    from torchfleet.study.size import check_size, forecasting
    from torchfleet.study.trainer import new_forecaster
    from torchfleet.support.storage import write_json

    common = common or Common()
    if online and not every:
        raise InputError("--online: also give --every, the test days between two updates.")
    study = study_from(inputs, common, reading, {"models": models})
    saved = {name: FORECASTERS.load(name) for name in study.models if name.endswith(SUFFIX)}
    for name in study.models:
        if name not in saved:
            FORECASTERS.lookup(name)
    pipeline = Pipeline(study, common.out)
    pipeline.require_test_days(always=True)
    announce(pipeline)
    check_size(pipeline.city, [forecasting(pipeline.city)])
    city = pipeline.city
    how: dict[str, Any] = {"seed": study.seed, "device": pipeline.device}
    for forecaster in saved.values():
        forecaster.check(city)

    results, scores = {}, {}
    with pipeline.running("forecast.run.json"):
        for name in study.models:
            forecaster, path = saved.get(name) or new_forecaster(study, name), name
            if name not in saved:
                path = str(pipeline.checkpoints.keep(forecaster.fit(city.training, **how), city))
            updates = online and hasattr(forecaster, "update")
            results[name] = backtest(forecaster, city, every=every, online=updates, **how)
            scores[name] = results[name].summary() | {"checkpoint": path}
        days = [str(day) for day in city.testing.dates]
        values = {"version": _RESULT_VERSION, "city": city.name, "days": days, "models": scores}
        write_json(pipeline.folder / "forecast.json", values)
        show(values, printed_scores(city, results), as_json=common.json)
        write_forecast_report(city, results, pipeline.folder / "forecast.html")
    messages.print(f"Report: {pipeline.folder / 'forecast.html'}")
