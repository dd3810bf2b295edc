import codecs
from pathlib import Path

import pytest

from mirec.errors import NewerFormatError, SettingsError
from mirec.settings import load_settings

FEED = """
[feeds.Home]
model = "bundles/home"
horizon = "15m"
[feeds.Home.channels."vidéos"]
[feeds.Home.channels.ads]
min_share = 0.05
max_share = 0.10
"""


def test_paths_are_relative_to_the_file_but_a_flags_to_the_shell(write_settings, tmp_path):
    path = write_settings(FEED)
    settings = load_settings(path, environ={})
    assert settings.feeds["Home"].model == tmp_path / "bundles/home"
    assert settings.data_dir == tmp_path / "mirec-data"
    assert load_settings(path, environ={}, data_dir=Path("here")).data_dir == Path.cwd() / "here"


def test_variables_override_the_file_and_flags_override_both(write_settings):
    path = write_settings("port = 1\nworkers = 1\n" + FEED)
    environ = {
        "MIREC_PORT": "2",
        "MIREC_WORKERS": "2",
        "MIREC_API_KEYS": "one, two",
        "MIREC_FEEDS__HOME__CHANNELS__ADS__MAX_SHARE": "0.2",
        "MIREC_FEEDS__HOME__CHANNELS__ADS__RESERVED_SLOTS": "[3]",
        "MIREC_LIMITS__CANDIDATES": "7",
    }
    settings = load_settings(path, environ=environ, port=3, workers=None)
    assert (settings.port, settings.workers, settings.limits.candidates) == (3, 2, 7)
    assert [key.get_secret_value() for key in settings.api_keys] == ["one", "two"]
    ads = settings.feeds["Home"].channels["ads"]
    assert (ads.max_share, ads.reserved_slots) == (0.2, (3,))


def test_variables_are_read_as_people_write_them(write_settings):
    environ = {"MIREC_LOG_LEVEL": "DEBUG", "MIREC_FEEDS__HOME__HORIZON": "30"}
    settings = load_settings(write_settings(FEED), environ=environ)
    assert (settings.log_level, settings.feeds["Home"].horizon) == ("debug", 30)


def test_other_programs_variables_are_ignored(write_settings):
    environ = {"MIREC_DATASETS": "x", "MIREC_PORT": "tcp://127.0.0.1:80", "MIREC_REDIS_URL": ""}
    others = """MIREC_VERSION MIREC_KEY MIREC_URL MIREC_CONFIG MIREC_IMAGE MIREC_HOME MIREC_API_URL MIREC_TAG
        MIREC_SERVICE_HOST MIREC_SERVICE_PORT_HTTP MIREC_PORT_8000_TCP_ADDR DIRECT_HOST MIRROR_PORT PORT"""
    environ |= dict.fromkeys(others.split(), "1") | {"MIREC_REDIS_PORT": "tcp://127.0.0.1:6379"}
    settings = load_settings(write_settings(FEED), environ=environ)
    assert (settings.port, settings.redis_url) == (8000, None)


@pytest.mark.parametrize(
    ("variable", "meant"),
    [
        ("MIREC_API_KEY", "MIREC_API_KEYS"),
        ("MIREC_ADMIN_KEY", "MIREC_ADMIN_KEYS"),
        ("MIREC_KEYS", "MIREC_API_KEYS"),
        ("MIREC_APIKEYS", "MIREC_API_KEYS"),
        ("mirec_api_keys", "MIREC_API_KEYS"),
        ("MIRC_API_KEYS", "MIREC_API_KEYS"),
        ("MIREC_REDIS_URI", "MIREC_REDIS_URL"),
        ("MIREC_PROT", "MIREC_PORT"),
        ("MIREC_ARCHIVE_DIR", "MIREC_ARCHIVE__DIR"),
        ("MIREC_RETENTION", "MIREC_ARCHIVE__RETENTION"),
        ("MIREC_PAGE_SIZE", "MIREC_FEEDS__<FEED>__PAGE_SIZE"),
        ("MIREC_FEEDS_HOME_PAGE_SIZE", "two underscores"),
    ],
)
def test_a_variable_that_is_nearly_a_settings_name_is_refused(write_settings, variable, meant):
    with pytest.raises(SettingsError, match=f"^{variable}: .*{meant}") as refusal:
        load_settings(write_settings(FEED), environ={variable: "hunter2"})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + FEED.encode(),
        FEED.replace("\n", "\r\n").encode(),
        FEED.replace("\n", "\r").encode(),
        FEED.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(write_settings, tmp_path, saved):
    (tmp_path / "saved.toml").write_bytes(saved)
    assert load_settings(tmp_path / "saved.toml", environ={}) == load_settings(
        write_settings(FEED), environ={}
    )


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "saved.toml").write_bytes(FEED.encode("cp1252"))
    with pytest.raises(SettingsError, match="line 5: not UTF-8"):
        load_settings(tmp_path / "saved.toml", environ={})


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("prot = 1" + FEED, "prot: unknown setting"),
        (FEED + "min_shar = 0.1", "feeds.Home.channels.ads.min_shar: unknown setting"),
        (FEED.replace("0.05", "0.5"), "ads.min_share"),
        (FEED.replace("0.10", "10"), "ads.max_share"),
        (FEED.replace("0.05", "nan"), "ads.min_share"),
        (FEED + "[feeds.Home.channels.live]\nmin_share = 0.99", "min_share"),
        (FEED.replace('"15m"', '"soon"'), "feeds.Home.horizon"),
        (FEED.replace('horizon = "15m"', 'timezone = "Mars/Olympus"'), "feeds.Home.timezone"),
        (FEED.replace('horizon = "15m"', "page_size = 101"), "feeds.Home.page_size"),
        (FEED.replace('horizon = "15m"', 'controller = "me2a"'), "step_size"),
        ("", "feeds"),
        ("[feeds", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(write_settings, text, named):
    with pytest.raises(SettingsError) as refusal:
        load_settings(write_settings(text), environ={})
    assert named in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_later_releases_file_is_refused_by_its_version(write_settings):
    with pytest.raises(NewerFormatError, match="settings file has format version 2"):
        load_settings(write_settings("version = 2\nnew_key = 1\n" + FEED), environ={})


def test_secrets_stay_out_of_the_settings_text(write_settings):
    environ = {"MIREC_REDIS_URL": "redis://:hunter2@127.0.0.1:1", "MIREC_ADMIN_KEYS": "hunter2"}
    assert "hunter2" not in repr(load_settings(write_settings(FEED), environ=environ))
