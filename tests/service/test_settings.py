import os

import pytest

from blindbeam.errors import Invalid
from blindbeam.settings import Settings, load_settings, stray_variables

TOML = 'port = 9000\nmax_queue = 7\nlog_level = "Debug"\n\n[cell]\nantennas = 64\nmax_paths = 8\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in list(os.environ):
        if name.startswith("BLINDBEAM_"):
            monkeypatch.delenv(name)


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
        return tmp_path / "settings.toml"

    return write


def test_options_win_over_variables_and_variables_over_the_file(config, monkeypatch):
    for name, value in {"PORT": "9001", "MAX_QUEUE": "3", "CELL__MAX_PATHS": "4", "API_KEY": ""}.items():
        monkeypatch.setenv(f"BLINDBEAM_{name}", value)
    settings = load_settings(config(TOML), port=9002, host=None)
    assert (settings.port, settings.max_queue, settings.log_level) == (9002, 3, "debug")
    assert (settings.host, settings.api_key) == ("127.0.0.1", None)
    assert (settings.cell.antennas, settings.cell.max_paths) == (64, 4)


def test_an_array_is_gathered_from_the_file_and_variables(config, monkeypatch):
    for name, value in {"ARRAY__ROWS": "4", "BEAM_SQUINT": "false", "MEMORY": "8"}.items():
        monkeypatch.setenv(f"BLINDBEAM_CELL__{name}", value)
    cell = load_settings(config("[cell.array]\ncolumns = 8\nrows = 2\npolarizations = 2")).cell.to_cell()
    assert (cell.antennas, cell.panel.rows, cell.beam_squint, cell.memory) == (64, 4, False, 8)
    assert not stray_variables()
    monkeypatch.delenv("BLINDBEAM_CELL__ARRAY__ROWS")
    monkeypatch.setenv("BLINDBEAM_CELL__ARRAY", '{"columns": 2, "rows": 4}')
    assert load_settings().cell.to_cell().antennas == 8


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TOML, "utf-8-sig"),
        (TOML.replace("\n", "\r\n"), "utf-16"),
        (TOML.replace("\n", "\r"), "utf-8"),
        (TOML.upper(), "utf-8"),
        (TOML.replace("max_queue", "max-queue").replace("9000", '"9000"').replace("64", "6.4e1"), "utf-8"),
    ],
)
def test_a_file_is_read_as_people_save_it(config, text, encoding):
    assert load_settings(config(text, encoding)) == load_settings(config(TOML))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("prot = 1", "unknown setting 'prot' .did you mean 'port'"),
        ("[cell]\nantenas = 4", "did you mean 'antennas'"),
        ("port = 1\nPORT = 2", "'port' twice"),
        ("max_work_s = 1,5", "not valid TOML.*line 1"),
        ("workers = 2", "cannot share the memory store"),
        ('[cell]\nband = "n1"', "go together"),
    ],
)
def test_a_bad_file_names_its_fault(config, text, words):
    with pytest.raises(Invalid, match=words):
        load_settings(config(text))


def test_a_code_page_is_not_guessed(config):
    with pytest.raises(Invalid, match=r"settings.toml is not UTF-8 text .*byte 0xfc"):
        load_settings(config("port = 1\n# Zürich", "cp1252"))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(Invalid, match=r"cannot read the settings file .*absent"):
        load_settings(tmp_path / "absent")


@pytest.mark.parametrize(
    "line", ["api_key = 31337", 'apikey = "31337"', 'api_key = "31337é"', 'api_key = " "']
)
def test_a_bad_key_is_refused_without_being_quoted(config, line):
    with pytest.raises(Invalid, match="api_key") as caught:
        load_settings(config(line))
    assert "31337" not in str(caught.value)


def test_secrets_are_listed_and_never_printed():
    settings = Settings(api_key="k3y", store_url="redis://me:p%40ss@localhost/0")
    assert settings.secrets() == ["k3y", "p%40ss", "p@ss"]
    assert not any(secret in repr(settings) for secret in settings.secrets())


def test_a_misspelt_variable_is_pointed_out():
    (warning,) = stray_variables({"BLINDBEAM_APIKEY": "k3y", "BLINDBEAM_CELL__BAND": "n1", "HOME": "/"})
    assert "did you mean 'BLINDBEAM_API_KEY'" in warning
    assert "k3y" not in warning


def test_slices_in_a_file_keep_their_names(config):
    text = "[CELL.Slices]\nFactory-A.MIN = 0.3\nfactory_a.max = 0.2\nslices.Max = 0.5"
    slices = load_settings(config(text)).cell.to_cell().slices
    assert slices == (("Factory-A", 0, 0.3, 1), ("factory_a", 0, 0, 0.2), ("slices", 0, 0, 0.5))


@pytest.mark.parametrize(
    ("variable", "value", "name"),
    [
        ("SLICES__GUESTS__MAX", "0.2", "guests"),
        ("SLICES__Factory-A__MAX", "0.2", "Factory-A"),
        ("SLICES__Factory-A", '{"max": 0.2}', "Factory-A"),
        ("SLICES", '{"VIP": {"max": 0.2}}', "VIP"),
    ],
)
def test_a_slice_in_a_variable_is_applied_without_a_warning(monkeypatch, variable, value, name):
    monkeypatch.setenv(f"BLINDBEAM_CELL__{variable}", value)
    assert load_settings().cell.to_cell().slices == ((name, 0, 0, 0.2),)
    assert stray_variables() == []


@pytest.mark.parametrize("variable", ["ANTENAS", "NR__PORTS", "SLICES__GUESTS__MOST"])
def test_a_misspelt_field_of_the_cell_is_refused(monkeypatch, variable):
    monkeypatch.setenv(f"BLINDBEAM_CELL__{variable}", "1")
    with pytest.raises(Invalid, match="unknown setting"):
        load_settings()


def test_hosts_are_listed_in_a_variable_or_a_file(config, monkeypatch):
    assert load_settings(config('allowed_hosts = ["gnb", "localhost"]')).allowed_hosts == ["gnb", "localhost"]
    monkeypatch.setenv("BLINDBEAM_ALLOWED_HOSTS", "gnb, localhost")
    assert load_settings().allowed_hosts == ["gnb", "localhost"]
