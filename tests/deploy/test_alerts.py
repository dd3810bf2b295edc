"""Tests the alert rules with promtool. A fault must fire only its own alert, and a healthy feed none."""

import subprocess

import yaml

from tests.support.paths import ROOT, program

RULES = ROOT / "deploy/prometheus/alerts.yml"
CHANNEL = 'feed="home",channel="ads"'
GROUP = 'feed="home",group="coupons"'

# A value a minute for two hours. "0+600x120" counts up by 600 a minute, and "1x120" stays at 1.
HEALTHY = {
    "mirec_redis_up": "1x120",
    'mirec_price_age_seconds{feed="home"}': "1x120",
    'mirec_lag_seconds{feed="home"}': "0x118 90 90",
    f"mirec_channel_min_share{{{CHANNEL}}}": "0.1x120",
    f"mirec_channel_projected_share{{{CHANNEL}}}": "0.0995x120",
    f'mirec_channel_status{{{CHANNEL},status="idle"}}': "0x120",
    f'mirec_channel_status{{{CHANNEL},status="starved"}}': "0x120",
    f"mirec_channel_views_overdue{{{CHANNEL}}}": "0x120",
    f"mirec_group_min_share{{{GROUP}}}": "0.1x120",
    f"mirec_group_projected_share{{{GROUP}}}": "0.0995x120",
    f'mirec_group_status{{{GROUP},status="starved"}}': "0x120",
    f"mirec_group_min_total{{{GROUP}}}": "1000x120",
    f"mirec_group_projected_total{{{GROUP}}}": "995x120",
    f"mirec_channel_total{{{CHANNEL}}}": "500x120",
    f"mirec_channel_max_total{{{CHANNEL}}}": "500x120",
    'mirec_unknown_costs_total{feed="home"}': "3x120",
    'mirec_rank_requests_total{feed="home",outcome="ok"}': "0+6000x120",
    'mirec_rank_requests_total{feed="home",outcome="shed"}': "0+6x120",
    'mirec_degraded_pages_total{feed="home",reason="short_page"}': "0+3000x120",
    'mirec_degraded_pages_total{feed="home",reason="model_failed"}': "0+6x120",
    'mirec_rank_seconds_count{feed="home"}': "0+6000x120",
    'mirec_rank_seconds_bucket{feed="home",le="0.02"}': "0+5970x120",
    'mirec_last_loss_timestamp_seconds{feed="home",kind="flushed"}': "60x120",
    'mirec_last_loss_timestamp_seconds{feed="home",kind="restarted"}': "0x120",
    'mirec_logs_dropped_total{feed="home",kind="exposures"}': "7x120",
    'mirec_events_total{feed="home",outcome="accepted"}': "0+6000x120",
    'mirec_events_total{feed="home",outcome="rejected"}': "0+6x120",
    'mirec_model_refused{feed="home"}': "0x120",
    'mirec_archive_logged_fraction{feed="home"}': "1x120",
    'mirec_skipped_inputs_total{feed="home",kind="candidate"}': "0+6x120",
    'mirec_drifted_features{feed="home"}': "0x114 1x5",
    'mirec_click_drift{feed="home"}': "0x114 1x5",
    'mirec_experiment_mismatch{feed="home"}': "0x114 1x5",
    'mirec_experiment_caps_exceeded{feed="home"}': "0x120",
    'mirec_retraining_stalled{feed="home"}': "0x59 1x60",
}

# For each alert: a substring of the series that goes wrong, and that series' faulty values.
FAULTS = {
    "MirecAbsent": ("redis_up", "1x100"),
    "MirecRedisUnreachable": ("redis_up", "1x100 0x19"),
    "MirecStalePrices": ("price_age", "1x100 1+60x19"),
    "MirecCountingLags": ("lag_seconds", "0x100 45x19"),
    "MirecFloorAtRisk": ("channel_projected_share", "0.1x100 0.09x19"),
    "MirecChannelStarved": ('"ads",status="starved', "0x100 1x19"),
    "MirecGroupFloorAtRisk": ("group_projected_share", "0.1x100 0.09x19"),
    "MirecGroupStarved": ("group_status", "0x100 1x19"),
    "MirecTotalAtRisk": ("projected_total", "1000x100 900x19"),
    "MirecBudgetOverspent": ("channel_total", "400x100 501x19"),
    "MirecUnknownCosts": ("unknown_costs", "0+1x120"),
    "MirecViewsOverdue": ("views_overdue", "0x100 1x19"),
    "MirecDegradedPages": ("model_failed", "0+120x120"),
    "MirecSlowPages": ("bucket", "0+5880x120"),
    "MirecRefusingRequests": ('"shed"', "0+120x120"),
    "MirecEventsLost": ("flushed", "0x100 6000x19"),
    "MirecRedisRestarted": ("restarted", "0x100 6000x19"),
    "MirecExposuresDropped": ("dropped", "0x115 10x4"),
    "MirecEventsRejected": ("rejected", "0+120x120"),
    "MirecBundleRefused": ("model_refused", "0x100 1x19"),
    "MirecLogsIncomplete": ("logged_fraction", "1x100 0.5x19"),
    "MirecInputsSkipped": ("skipped", "0+120x120"),
    "MirecFeatureDrift": ("drifted_features", "0x100 2x19"),
    "MirecClickDrift": ("click_drift", "0x100 1x19"),
    "MirecExperimentMismatch": ("experiment_mismatch", "0x100 1x19"),
    "MirecArmAboveCap": ("caps_exceeded", "0x100 1x19"),
    "MirecRetrainingStalled": ("retraining", "0x19 1x100"),
}


def promtool(*arguments):
    result = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def scenario(changes, firing):
    """Build a promtool test in which two servers report the same series and only `firing` fire at the end."""
    series = [
        {
            "series": f'{name[:-1] + "," if "{" in name else name + "{"}instance="{instance}"}}',
            "values": next((values for part, values in changes if part in name), usual),
        }
        for name, usual in HEALTHY.items()
        for instance in "ab"
    ]
    expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
    query = {"expr": 'max by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "2h"}
    return {"interval": "1m", "input_series": series, "promql_expr_test": [query | {"exp_samples": expected}]}


def test_the_rules_are_valid_and_each_has_a_fault_here():
    promtool("check", "rules", RULES)

    assert [rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]] == list(FAULTS)


def test_each_alert_fires_on_its_own_fault_only(tmp_path):
    scenarios = [scenario([fault], [alert]) for alert, fault in FAULTS.items()]
    scenarios += [scenario([], []), scenario([FAULTS["MirecFloorAtRisk"], ("idle", "1x120")], [])]
    path = tmp_path / "scenarios.yml"
    path.write_text(
        yaml.safe_dump({"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": scenarios})
    )

    promtool("test", "rules", path)


def test_overdue_views_fire_once_for_their_channel_after_two_minutes_and_a_brief_flag_never(tmp_path):
    # A value every 30 s. The flag of ads stays up from 60 s, and that of videos is up at every other scrape.
    flags = {"ads": "0 0 1x6", "videos": "1 0 1 0 1 0 1 0 1"}
    series = [
        {
            "series": f'mirec_channel_views_overdue{{feed="home",channel="{channel}",instance="{instance}"}}',
            "values": values,
        }
        for channel, values in flags.items()
        for instance in "ab"
    ]
    ads = {
        "exp_labels": {"feed": "home", "channel": "ads", "severity": "warning"},
        "exp_annotations": {
            "summary": "Exposure events for ads of home have stopped or dropped, so its share "
            "may read too low. Check its view tracking."
        },
    }
    checks = [
        {"alertname": "MirecViewsOverdue", "eval_time": at, "exp_alerts": firing}
        for at, firing in {"150s": [], "180s": [ads], "240s": [ads]}.items()
    ]
    test = {"interval": "30s", "input_series": series, "alert_rule_test": checks}
    path = tmp_path / "overdue.yml"
    path.write_text(
        yaml.safe_dump({"rule_files": [str(RULES)], "evaluation_interval": "30s", "tests": [test]})
    )

    promtool("test", "rules", path)
