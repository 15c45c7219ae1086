"""Seeded damage to files: to their bytes, their cells, and the values and arrays inside them."""

import io
import json

import numpy as np
import safetensors.numpy
import yaml

BYTES = [
    b"\0",
    b"\xff\xfe",
    b'"',
    b"\r",
    b"\n\n",
    b",",
    b";",
    b" ",
    b"\t",
    b"-",
    b"9" * 30,
    b"\x1a",
]
BYTES += [b"[", b"{", b": ", b"&a ", b"*a", b"!!set ", b"? ", b"#", b"e400", b"\xe2\x80\xae", b"\\"]
CELLS = [
    *("", " ", "0", "-1", "1.5", "24", "-9999", "1e308", "-1e29", "nan", "inf", "9" * 40, "1,250"),
    *("x", "true", "é²٣", "x" * 3000, '"', "=1+1", "24:00", "99:99", "0000-00-00", "1970-01-01"),
    *("9999-12-31 23:59:59", "0001-01-01 00:00+14:00", "2099-12-30 10:00", "2024-03-31 02:30"),
    *("2024-05-13", "1/2/3", "13/13/2024 10:00", "2024-05-13 10:00+99:99", "10:00 EST", "UTC+99"),
    *("2024-05-13 10:00 Europe/Nowhere", "POINT (1 2)", "POLYGON EMPTY", "1715587200", "20240513"),
]
NAMES = [
    *("", "1", "row", "time", "date", "hour", "year", "day", "timezone", "utc_offset", "overflow"),
    *("time (CET)", "end_date", "price", "count", "lat", "id", "name", "station", "geometry", "+x"),
    *("*", "^.*$", "value", "origin", "to", "minutes", "vehicle", "free", "fare", "other"),
]
VALUES = [None, True, -1, 0, 1.5, 10**6, 10**30, 1e308, float("nan"), float("inf"), "", "x", "\0"]
VALUES += ["**", "~x", "x" * 5000, [], [[]], [None], [1, "x"], {}, {"x": {}}, {1: 2}, "9999-12-31"]


def in_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        # Headers and footers hold most of a file's structure.
        near = rng.randrange(400)
        at = rng.choice([near, len(data) - near, rng.randrange(len(data) + 1)]) % (len(data) + 1)
        size = rng.choice([1, 1, 4, 60])
        match rng.randrange(6):
            case 0:
                del data[at : at + size]
            case 1:
                data[at:at] = rng.choice(BYTES)
            case 2:
                data[at:at] = data[at : at + size]
            case 3:
                del data[at:]
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def in_cells(data, rng):
    rows = [line.split(",") for line in data.decode().splitlines()]
    for _ in range(rng.randint(1, 3)):
        row, column = rng.randrange(len(rows)), rng.randrange(len(rows[0]))
        cell, name = rng.choice(CELLS), rng.choice(NAMES)
        match rng.randrange(7):
            case 0 | 1:
                rows[row][column : column + 1] = [cell]
            case 2:
                for cells in rows[1:]:
                    cells[column : column + 1] = [cell]
            case 3:
                rows[0][column] = name
            case 4:
                rows = [[name, *rows[0]], *([cell, *cells] for cells in rows[1:])]
            case 5:
                rows = rows[: rng.randint(1, 3)]
            case 6:
                rows.insert(rng.choice([0, row]), rng.choice([[name, cell], [""], list(rows[0])]))
    return "\n".join(map(",".join, rows)).encode()


def in_value(value, rng):
    """`value` with one thing inside it replaced or removed."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = in_value(value[key], rng)
    return value


def in_arrays(arrays, rng):
    if not arrays:
        return arrays
    name = rng.choice(sorted(arrays))
    others = {key: array for key, array in arrays.items() if key != name}
    array = np.atleast_1d(arrays[name])
    if array.dtype.kind == "U" or not array.size:
        return others | {name: np.array(rng.choice([0, 1.5]))}
    spoilt = array.astype(rng.choice([array.dtype, float]))
    odd = [-1, 0, 30_000, *([np.nan, np.inf, 1e30] if spoilt.dtype.kind == "f" else [])]
    spoilt.flat[rng.randrange(array.size)] = np.array(rng.choice(odd)).astype(spoilt.dtype)
    changed = [spoilt, spoilt, array[:0], array[1:], array[None], array.ravel()[0], array > 0]
    return others | {name: np.array(rng.choice(changed))} if rng.random() < 0.9 else others


def in_json(data, rng):
    return json.dumps(in_value(json.loads(data), rng)).encode()


def in_yaml(data, rng):
    return yaml.safe_dump(in_value(yaml.safe_load(data), rng), sort_keys=False).encode()


def in_npz(data, rng):
    file = io.BytesIO()
    np.savez(file, **in_arrays(dict(np.load(io.BytesIO(data))), rng))
    return file.getvalue()


def in_safetensors(data, rng):
    """Well formed but wrong, and with no checksum to give it away, as release 0.1 wrote them."""
    size = int.from_bytes(data[:8], "little")
    header = json.loads(json.loads(data[8 : 8 + size])["__metadata__"]["torchfleet"])
    header.pop("checksum", None)
    arrays = safetensors.numpy.load(data)
    match rng.randrange(10):
        case 0:
            header = in_value(header, rng)
        case 1 | 2 | 3 | 4:
            header["facts"] = in_value(header["facts"], rng)
        case _:
            arrays = in_arrays(arrays, rng)
    return safetensors.numpy.save(arrays, {"torchfleet": json.dumps(header)})
