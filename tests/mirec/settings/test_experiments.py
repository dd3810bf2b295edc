import pytest

from mirec.errors import SettingsError
from mirec.settings import load_settings
from tests.support.processes import run_mirec
from tests.support.waiting import free_port

FEED = """
[feeds.home]
weights = {click = 1, purchase = 2}
channels = {products = {}, ads = {min_share = 0.05, max_share = 0.1, min_gap = 2}}
[feeds.home.experiments.launch]
control = "old"
arms.old = {}
"""
KEY = "feeds.home.experiments.launch"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("coverage = 1.5", f"{KEY}.coverage"),
        ('metric = "revenue"', f"{KEY}.metric"),
        ("arms.new.weight = 0", f"{KEY}.arms.new.weight"),
        ('arms.new.blend = "random"', f"{KEY}.arms.new.blend"),
        ("arms.new.page_size = 5", f"{KEY}.arms.new.page_size: unknown setting"),
        ('arms.new.blend = "fixed"', f"{KEY}.arms.new: slots"),
        ('arms.new.slots = ["ads"]', f"{KEY}.arms.new: slots"),
        ('arms.new = {blend = "incumbent", model = "m"}', f"{KEY}.arms.new: model has no effect"),
        ('arms.new = {blend = "fixed", slots = ["news"]}', "experiments.launch.arms.new.slots has 'news'"),
        ("arms.new.channels.news = {}", "experiments.launch.arms.new.channels has 'news'"),
        ("arms.new.channels.ads.min_share = 0.2", "experiments.launch.arms.new: channels.ads.min_share"),
        ("\n".join(f"arms.{number} = {{}}" for number in range(8)), f"{KEY}.arms"),
        ('[feeds.home.experiments.second]\ncontrol = "a"\narms.a = {}', "experiments has launch and second"),
        ('[feeds.other]\nchannels.a = {}\nexperiments.x = {control = "b", arms.a = {}}', "control is 'b'"),
        (
            '[feeds.other]\nchannels.a = {}\nexperiments."x/y" = {control = "a", arms.a = {}}',
            "experiments.x/y",
        ),
    ],
)
def test_a_bad_experiment_is_refused_with_its_key(write_settings, more, words):
    with pytest.raises(SettingsError) as refused:
        load_settings(write_settings(FEED + more), environ={})
    assert words in str(refused.value)


def test_an_arm_overrides_only_what_it_sets_and_otherwise_follows_live_bounds(write_settings, tmp_path):
    more = 'arms.new = {model = "next", weights = {stay = 1}, channels.ads = {max_share = 0.08, min_gap = 0}}'
    feed = load_settings(write_settings(FEED + more), environ={}).feeds["home"]
    feed = feed.with_bounds({"ads": {"min_share": 0.06, "max_share": 0.2}})
    old, new = feed.for_arm("old"), feed.for_arm("new")
    assert (old.channels, old.weights, old.model) == (feed.channels, feed.weights, None)
    ads = new.channels["ads"]
    assert (ads.min_share, ads.max_share, ads.min_gap) == (0.06, 0.08, 0)
    assert (new.weights, new.model) == ({"stay": 1}, tmp_path / "next")
    with pytest.raises(SettingsError, match=r"arms\.new: channels\.ads\.min_share"):
        feed.with_bounds({"ads": {"min_share": 0.09}})


def test_an_arms_missing_model_stops_the_start(write_settings):
    config = write_settings(FEED + 'arms.new.model = "absent"')
    refused = run_mirec("up", "--config", config, "--port", free_port(), check=False, timeout=60)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert f"{KEY}.arms.new.model: there is no bundle" in refused.stderr
