"""A time and a place as numbers for a network."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from torchfleet.data.places.geometry import km_per_degree
from torchfleet.forecast.frame import Frame

DAILY_HARMONICS = np.array([1, 2, 3, 4, 5, 6, 8, 12, 24])
WEEKLY_HARMONICS = np.array([1, 2, 3])
WEEKLY_SIZES = 0.7 / WEEKLY_HARMONICS.repeat(2)
WEEKLY = slice(len(WEEKLY_SIZES))  # where they stand among the features
LOOK_HOURS = (-6, 0, 8)  # a night belongs to the day before it and anticipates the day after


def time_features(frame: Frame, dates: Sequence[date], covariates: np.ndarray) -> np.ndarray:
    """`[day, step, feature]`. Each is periodic or bounded, so no forecast can drift."""
    share = (np.arange(frame.steps) + 0.5) * frame.step_minutes / 1440
    around = [[day + timedelta(days=shift) for shift in (-1, 0, 1)] for day in dates]
    resting = np.array([frame.weekdays(days) >= 5 for days in around], np.float32)
    rest = []
    for hours in LOOK_HOURS:
        # Ramps of six hours between one day's kind and the next's.
        begun = (4 * (share + hours / 24 - np.arange(2)[:, None]) + 0.5).clip(0, 1)
        rest.append(2 * (resting[:, :1] + np.diff(resting) @ begun) - 0.6)
    # Around a holiday, a day takes the place in the week of one with the same kind of neighbours.
    before, today, after = resting.T > 0
    like = [today & after, today, after, before], [5, 6, 4, 0]
    in_week = (np.select(*like, np.array([day.weekday() for day in dates]))[:, None] + share) / 7
    holiday = np.array([frame.calendar.is_holiday(day) for day in dates])
    parts = [
        WEEKLY_SIZES * _waves(in_week, WEEKLY_HARMONICS),
        1.5 * _waves(share, DAILY_HARMONICS) / DAILY_HARMONICS.repeat(2) ** 0.7,
        np.stack(rest, -1),
        holiday[:, None, None],
        0.5 * covariates,
    ]
    shape = (len(dates), frame.steps)
    columns = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    return np.concatenate(columns, -1, dtype=np.float32)


def zone_features(frame: Frame) -> np.ndarray:
    """`[zone, feature]`: where a zone lies, and which it is."""
    place = _scaled_places(frame)
    waves = _waves(place / 4, np.array([1, 2])).reshape(frame.zones, -1)
    return np.hstack([0.7 * place, 0.3 * waves, np.eye(frame.zones)], dtype=np.float32)


def pair_features(frame: Frame) -> np.ndarray:
    """`[origin * destination, feature]`: both zones, and how far apart they are."""
    zone, place = zone_features(frame), _scaled_places(frame)
    origin, destination = np.divmod(np.arange(frame.zones**2), frame.zones)
    apart = np.linalg.norm(place[origin] - place[destination], axis=1, keepdims=True)
    same = (origin == destination)[:, None]
    return np.hstack([zone[origin], zone[destination], np.log1p(apart), same], dtype=np.float32)


def _scaled_places(frame: Frame) -> np.ndarray:
    centre = frame.zone_lat_lon.mean(0)
    km = (frame.zone_lat_lon - centre) * km_per_degree(centre)
    return np.asarray(km / max(km.std(), 1e-3))


def _waves(turns: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * turns[..., None] * harmonics
    return np.stack([np.sin(angle), np.cos(angle)], -1).reshape(*turns.shape, -1)
