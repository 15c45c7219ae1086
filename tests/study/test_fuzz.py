"""Seeded mutations of configs and checkpoints: each is read, or refused with an `InputError`."""

import random
from contextlib import suppress
from pathlib import Path

import pytest

import torchfleet as tf
from torchfleet.study.config import CONFIGS, load_study

RELEASE = Path(__file__).parents[1] / "stored/0.1"
YAML = [b"[", b"{", b": ", b"\n", b"&a ", b"*a ", b"? ", b"- ", b"<<: ", b"1e999", b"~", b"\0"]
YAML += [b"!!bool ", b"!!timestamp ", b"!!set ", b"!!binary ", b"!!int ", b"2024-13-45", b"**"]


def mutated(data, rng, insertions, reach=None):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(reach or len(data), len(data)))
        new = rng.choice(insertions)
        data[at : at + (len(new) if reach else rng.choice([0, 1, 8]))] = new
    return bytes(data)


def test_a_mutated_config_is_read_or_refused(tmp_path):
    rng, path, read = random.Random(0), tmp_path / "a.yaml", 0
    configs = [config.read_bytes() for config in sorted(CONFIGS.glob("*.yaml"))]
    for _ in range(400):
        path.write_bytes(mutated(rng.choice(configs), rng, YAML))
        with suppress(tf.InputError):
            read += bool(load_study([str(path)]))
    assert 0 < read < 400


@pytest.mark.parametrize(
    "text",
    [
        "seed: " + "[" * 5000 + "]" * 5000,
        "seed: " + "{a: " * 100 + "1" + "}" * 100,
        "input: &a [*a]",
        "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
    ],
    ids=["lists", "blocks", "circle", "aliases"],
)
def test_a_config_without_end_is_refused(tmp_path, text):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(tf.InputError, match=r"a\.yaml: (is nested|holds) more than"):
        load_study([str(tmp_path / "a.yaml")])


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("adp", tf.load_policy),
        ("mpc", tf.load_policy),
        ("learned", tf.load_policy),
        ("seasonal", tf.load_forecaster),
        ("city", tf.read_city),
    ],
)
def test_a_mutated_header_without_a_checksum_is_read_or_refused(tmp_path, name, load):
    rng, path, read = random.Random(0), tmp_path / "a.safetensors", 0
    whole = (RELEASE / f"{name}.safetensors").read_bytes()
    header = 8 + int.from_bytes(whole[:8], "little")
    for _ in range(100):
        path.write_bytes(mutated(whole, rng, [b"0", b"7", b"-", b"x", b"null", b"[]"], header))
        with suppress(tf.InputError):
            read += bool(load(path))
    assert read < 100


def test_any_changed_number_in_a_new_file_is_noticed(tmp_path):
    rng, path = random.Random(0), tmp_path / "a.safetensors"
    tf.load_policy(RELEASE / "adp.safetensors").save(path)
    whole = path.read_bytes()
    header = 8 + int.from_bytes(whole[:8], "little")
    for at in rng.sample(range(header, len(whole)), 30):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with pytest.raises(tf.InputError, match="is damaged"):
            tf.load_policy(path)
