"""What all of a feed's requests and arms share on one worker."""

from service.state import FeedState

FeedResources = FeedState
