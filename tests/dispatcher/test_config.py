import re

import pytest

from paceline_dispatcher.settings import config
from paceline_planner import InputError
from support import ROOT, example

CLEAN = (
    'version = 1\npolicy = "jsq"\n[timeouts]\nconnect = 0.02\n[[backends]]\nurl = "http://host:9000"\nclass = "fast"\n'
)


@pytest.fixture
def load(tmp_path):
    def load(content, **overrides):
        (tmp_path / "c.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return config.load(tmp_path / "c.toml", overrides)

    return load


@pytest.mark.parametrize(
    "variant",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        f"\N{BYTE ORDER MARK}{CLEAN}".encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.upper(),
        CLEAN.replace("0.02", '"20 ms"'),
        CLEAN.replace("http://host:9000", " host:9000/ "),
    ],
)
def test_files_as_people_save_them(load, variant):
    assert load(variant) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("connect", "conect", "line 4: timeouts.conect: unknown key; did you mean 'connect'"),
        ("connect", "slots", "move it above the first"),
        ("0.02", '"soon"', "line 4.*not a duration"),
        ("0.02", "20ms", "line 4.*quotes"),
        ('"jsq"', '"jsk"', "line 2.*did you mean 'jsq'"),
        ('"fast"', '"quick"', r"line 7: backends\[1\].class"),
        (":9000", ":9000/api/../x", "must be plain"),
        ("host:", "me:secret@host:", "cannot have credentials"),
        ("http:", "ftp:", "must start with http"),
        ("version = 1", "version = 2", "line 1: format version 2"),
        ("[timeouts]", 'trusted_proxies = ["fe80::1%a\\nb"]\n[timeouts]', "line 3.*has a zone"),
        (
            "[timeouts]",
            '[tls]\ncertificate = ["a.pem"]\n[timeouts]',
            "line 4: tls.certificate: expected the name of one file",
        ),
        ('"jsq"', '"hold"\nd = 4', "d would do nothing"),
        ("[[backends]]", "[backends]", "double brackets"),
        ("[timeouts]", '[tls]\ncertificate = "none.pem"\n[timeouts]', "none.pem"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN.replace(old, new))


def test_a_file_in_another_encoding_is_named(load):
    with pytest.raises(InputError, match="save it as UTF-8"):
        load(f"# Müller\n{CLEAN}".encode("cp1252"))


def test_flags_override_the_file(load):
    assert load(CLEAN, policy="jiq").policy == "jiq"


def test_the_reference_has_a_valid_example_and_every_key(load):
    assert load(example("docs/configuration.md", "[[backends]]")).backends
    documented = set(re.findall(r"`([a-z_0-9]+)`", (ROOT / "docs/configuration.md").read_text()))
    tables = (
        config.Config,
        config.PoolConfig,
        config.BackendConfig,
        config.Timeouts,
        config.Limits,
        config.Health,
        config.Tls,
    )
    keys = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    assert keys - documented == {"backends", "timeouts", "limits", "health", "tls"}
