"""The table that `mirec status` prints for each feed."""

from mirec.store.status import SILENT_AFTER_SECONDS
from mirec.wire.completeness import ChannelCompleteness, Completeness
from mirec_cli.output.tables import print_table, printable

_COLUMNS = ("channel", ">exposures", ">share", ">floor", ">cap", ">of floor", ">price", "status")
_TOTAL_COLUMNS = ("total of", "counts", ">so far", ">projected", ">at least", ">at most")


def print_completeness(feed: Completeness) -> None:
    title = f"{feed.feed}: {feed.exposures:,} exposures from {feed.window.start} to {feed.window.end}"
    print_table(_COLUMNS, (_row(name, channel) for name, channel in feed.channels.items()), title=title)
    if feed.groups:
        print_table(("group", *_COLUMNS[1:]), (_row(name, group) for name, group in feed.groups.items()))
    bounded = feed.channels | feed.groups
    if totals := {
        name: each for name, each in bounded.items() if each.min_total or each.max_total is not None
    }:
        print_table(_TOTAL_COLUMNS, (_total_row(name, each) for name, each in totals.items()))
    if feed.lag_seconds > SILENT_AFTER_SECONDS:
        print(f"These counts are {feed.lag_seconds:,.0f} s behind. Is `mirec controller` running?")
    for name, channel in feed.channels.items():
        if channel.views_overdue:
            print(
                f"Views of {printable(name)} are overdue, so its share may read too low. "
                "Are its exposure events being sent?"
            )
    for loss in feed.losses:
        print(f"At {loss.at}: {printable(loss.detail)}")


def _row(name: str, channel: ChannelCompleteness) -> list[str]:
    return [
        name,
        f"{channel.exposures:,}",
        f"{channel.share:.2%}",
        f"{channel.min_share:.2%}" if channel.min_share else "-",
        f"{channel.max_share:.2%}" if channel.max_share < 1 else "-",
        "-" if channel.completeness is None else f"{channel.completeness:.1%}",
        f"{channel.price:+.3g}" if channel.price else "0",
        channel.status,
    ]


def _total_row(name: str, figures: ChannelCompleteness) -> list[str]:
    amounts = figures.total, figures.projected_total, figures.min_total or None, figures.max_total
    decimals = 2 if figures.cost else 0
    return [
        name,
        figures.cost or "exposures",
        *("-" if each is None else f"{each:,.{decimals}f}" for each in amounts),
    ]
