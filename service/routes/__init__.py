"""The HTTP routes, one module for each topic."""

from starlette.convertors import PathConvertor, register_url_convertor


class _AnyText(PathConvertor):
    """Matches any id. Starlette's own `path` matches no line feed, so such a user could not be erased."""

    regex = "(?s:.*)"


# Registered here because a route's pattern is compiled when its module is imported.
register_url_convertor("path", _AnyText())
