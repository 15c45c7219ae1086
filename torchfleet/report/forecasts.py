"""What the `forecast` command shows: scores, bands and calibration."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta

import numpy as np
from rich.console import Group
from rich.text import Text

from torchfleet.forecast.scoring.backtest import HORIZONS, Backtest, Bands
from torchfleet.forecast.scoring.scores import BINS, Scores
from torchfleet.model.geography.city import City
from torchfleet.report import charts
from torchfleet.report.page import Chart, Figure, Page, Section
from torchfleet.support.storage import PathLike
from torchfleet.support.tables import Table, number

Models = Mapping[str, Mapping[str, Scores]]  # by name, then by horizon


def printed_scores(city: City, results: Mapping[str, Backtest]) -> Group:
    """The main scores of some forecasters, for a terminal."""
    demand, plugs = _by_target(results)
    parts: list[Text | Table] = [Text(f"{city.name}: {_days(city)}")]
    parts += [Text("\nRequests, by pair of zones and step"), score_table(demand)]
    if plugs:
        parts += [Text("\nFree plugs, by zone and step"), score_table(plugs)]
    parts.append(Text("\nHours whose city-wide total lay in the 90% band of the sample paths"))
    for name, result in results.items():
        day, hour = (number(band.coverage, ".1%") for band in (result.hourly, result.hour_ahead))
        parts.append(Text(f"{name}: {day} a day ahead, {hour} an hour ahead"))
    return Group(*parts)


def write_forecast_report(city: City, results: Mapping[str, Backtest], path: PathLike) -> None:
    """Write the back-tests of some forecasters, by name, as one self-contained HTML file."""
    demand, plugs = _by_target(results)
    note = "The band should hold nine hours in ten."
    bands = [
        Chart("A day ahead", note, [band_figure(r.hourly) for r in results.values()], True),
        Chart("An hour ahead", note, [band_figure(r.hour_ahead) for r in results.values()], True),
    ]
    sections = [
        Section(
            "Requests", "By pair of zones and step.", [score_table(demand)], _calibration(demand)
        ),
        Section("The whole city", charts=bands, choices=list(results)),
        Section("By period of the day", "RMSE / interval score.", [_periods(results)]),
    ]
    if plugs:
        sections.append(
            Section("Free plugs", "By zone and step.", [score_table(plugs)], _calibration(plugs))
        )
    subtitle = f"{_days(city)}. Lower scores are better."
    Page(f"Forecasts for {city.name}", subtitle, sections).write(path)


def score_table(models: Models) -> Table:
    """The scores of each model, by horizon."""
    rows = []
    for horizon in HORIZONS:
        for name, scores in models.items():
            s = scores[horizon]
            figures = [number(score, ".4f") for score in (s.rmse, s.interval_score, s.nll, s.crps)]
            rows.append([_label(name, horizon), *figures, number(s.coverage, ".1%")])
    return Table(["Forecaster", "RMSE", "Interval score", "NLL", "CRPS", "95% coverage"], rows)


def band_figure(band: Bands) -> Figure:
    """The band, its median and what happened, in requests an hour."""
    middles = [timedelta(minutes=(k + 0.5) * band.minutes) for k in range(band.actual.shape[1])]
    midnights = (datetime.combine(day, time()) for day in band.dates)
    times = [(midnight + middle).isoformat() for midnight in midnights for middle in middles]
    curves = band.actual, band.low, band.median, band.high
    return charts.bands(times, *(curve.ravel() * 60 / band.minutes for curve in curves))


def _by_target(results: Mapping[str, Backtest]) -> tuple[Models, Models]:
    demand = {name: result.demand for name, result in results.items()}
    return demand, {name: r.free_plugs for name, r in results.items() if r.free_plugs}


def _periods(results: Mapping[str, Backtest]) -> Table:
    rows = [
        [_label(name, horizon)]
        + [
            f"{s[horizon].rmse:.3f} / {s[horizon].interval_score:.2f}"
            for s in result.periods.values()
        ]
        for horizon in HORIZONS
        for name, result in results.items()
    ]
    return Table(["Forecaster", *next(iter(results.values())).periods], rows)


def _calibration(models: Models) -> list[Chart]:
    colour, tenths = charts.colours(list(models)), list(range(1, BINS + 1))
    drawn = []
    for horizon in HORIZONS:
        lines = [
            charts.line(name, tenths, 100 * np.array(scores[horizon].calibration), colour[name])
            for name, scores in models.items()
        ]
        axes = charts.axis("Tenth of the forecast"), charts.axis("Outcomes, %", rangemode="tozero")
        note = "A calibrated forecast is level at 10%; a U means that it is too narrow."
        drawn.append(Chart(_label("Calibration", horizon), note, [charts.figure(lines, *axes)]))
    return drawn


def _days(city: City) -> str:
    dates = city.testing.dates
    return f"{len(dates)} test day(s), {dates[0]} to {dates[-1]}"


def _label(name: str, horizon: str) -> str:
    return f"{name}, {horizon.replace('_', ' ')}"
