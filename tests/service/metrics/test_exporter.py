"""The gauges that /metrics reads from a feed's status in Redis."""

from prometheus_client.parser import text_string_to_metric_families

from mirec.store.status import ChannelSnapshot
from tests.support.status import publish_status

SETTINGS = """
[feeds.home]
channels = {videos = {}, ads = {}, unseen = {}, new = {}}
"""


def test_each_channels_views_are_exported_and_unmeasured_figures_are_left_out(server, shared_valkey):
    snapshots = {
        "videos": ChannelSnapshot(view_rate=0.6, view_delay_seconds=4.5),
        "ads": ChannelSnapshot(view_rate=0.3, view_delay_seconds=90.0, views_overdue=True),
        "unseen": ChannelSnapshot(view_rate=0.0),
        "new": ChannelSnapshot(),
    }
    publish_status(shared_valkey, "home", snapshots)

    families = {
        family.name: family for family in text_string_to_metric_families(server.http.get("/metrics").text)
    }

    def by_channel(name):
        samples = families[name].samples
        return {
            sample.labels["channel"]: sample.value for sample in samples if sample.labels["feed"] == "home"
        }

    assert by_channel("mirec_channel_view_rate") == {"videos": 0.6, "ads": 0.3, "unseen": 0}
    assert by_channel("mirec_channel_view_delay_seconds") == {"videos": 4.5, "ads": 90}
    assert by_channel("mirec_channel_views_overdue") == {"videos": 0, "ads": 1, "unseen": 0, "new": 0}
