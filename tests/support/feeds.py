from mirec.settings import FeedSettings


def feed_with(channels, **settings):
    """From each channel's settings as a dict, by name."""
    return FeedSettings.model_validate({"channels": channels, **settings})
