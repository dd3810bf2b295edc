"""The routes, fields, commands, settings and Python names that the manual shows.

    python -m tests.compatibility.surface

records them, and is run once for each release. A line is a place, a colon, and the names in that place.
"""

import inspect
import re
from collections import defaultdict

import mirec
from docs.generate import SECTIONS, commands
from service.app import bare_app
from tests.support.paths import ROOT

RELEASED = ROOT / "tests" / "fixtures" / "surface.txt"
# Ends a place whose names callers must give. It may lose names, and every other place may gain them.
_NEEDS = " needs"


def released():
    lines = (line.rpartition(":") for line in RELEASED.read_text().splitlines())
    return {place: set(names.split()) for place, _, names in lines}


def broken(before, now):
    """By place: the names that are gone, or that callers must newly give."""
    changes = {
        place: now[place] - names if place.endswith(_NEEDS) else names - now[place]
        for place, names in before.items()
    }
    return {place: names for place, names in changes.items() if names}


def surface(schema, is_shown=lambda text: True):
    """By place, the names for which `is_shown` holds."""
    places = defaultdict(set)
    for place, names in (*_http(schema, is_shown), *_commands(), *_settings(is_shown), *_python(is_shown)):
        places[place].update(names)
    return places


def _http(schema, is_shown):
    def fields(shape, place, *, is_sent):
        if "$ref" in shape:
            shape = schema["components"]["schemas"][shape["$ref"].rpartition("/")[2]]
        for inner in (*shape.get("anyOf", []), shape.get("items"), shape.get("additionalProperties")):
            if isinstance(inner, dict):
                yield from fields(inner, place, is_sent=is_sent)
        yield place, filter(is_shown, shape.get("enum", []))
        if is_sent and "properties" in shape:
            yield place + _NEEDS, shape.get("required", [])
        for name in filter(is_shown, shape.get("properties", {})):
            yield place, [name]
            yield from fields(shape["properties"][name], f"{place} {name}", is_sent=is_sent)

    for path, operations in schema["paths"].items():
        if not is_shown(re.findall(r"/[\w.]*(?!\{)", path)[-1]):
            continue
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield path, [method.upper()]
            query = [each for each in operation.get("parameters", []) if each["in"] == "query"]
            yield f"{route} query", [each["name"] for each in query if is_shown(each["name"])]
            for media in operation.get("requestBody", {}).get("content", {}).values():
                yield from fields(media["schema"], f"{route} takes", is_sent=True)
            for status, response in operation["responses"].items():
                for media in response.get("content", {}).values() if status.startswith("2") else ():
                    yield from fields(media.get("schema", {}), f"{route} {status}", is_sent=False)


def _commands():
    for name, command in commands():
        yield "mirec commands", [name.removeprefix("mirec ").replace(" ", "/")]
        flags = [each for each in command.params if each.param_type_name == "option" and not each.hidden]
        yield name, [spelling for each in flags for spelling in (*each.opts, *each.secondary_opts)]
        yield name + _NEEDS, [each.opts[0] for each in command.params if each.required]


def _settings(is_shown):
    for table, section in SECTIONS.values():
        yield f"settings [{table}]", filter(is_shown, section.model_fields)


def _python(is_shown):
    """The parameters of what the manual calls. One that may be given by position is `name@position`."""
    yield "import mirec", filter(is_shown, mirec.__all__)
    callables = {name: getattr(mirec, name) for name in mirec.__all__ if not name.endswith("Error")}
    callables |= {name: call for name, call in vars(mirec.Client).items() if not name.startswith("_")}
    for name, call in callables.items():
        if is_shown(f"{name}("):
            for position, each in enumerate(inspect.signature(call).parameters.values()):
                if is_shown(each.name):
                    yield f"{name}()", [each.name + f"@{position}" * (each.kind is not each.KEYWORD_ONLY)]


def _is_in_manual():
    """A test of whether text stands as a whole word in the manual's code blocks or backticks."""
    text = "\n".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    code = "\n".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    words = {*re.findall(r"\w+", code), *re.findall(r"\w+\(", code), *re.findall(r"/[\w.]*", code)}
    return words.__contains__


if __name__ == "__main__":
    shown = surface(bare_app().openapi(), _is_in_manual())
    kept = sorted(place for place, names in shown.items() if names or place.endswith(_NEEDS))
    RELEASED.write_text("".join(" ".join([f"{place}:", *sorted(shown[place])]) + "\n" for place in kept))
