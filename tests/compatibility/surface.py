"""The public surface (routes, commands, settings and Python names) as a set of one-line facts.

    python -m tests.compatibility.surface

records the facts that are new. It never removes one, and never edits the file of a released version.
"""

import ast
import inspect
import re

import mirec
from docs.generate import SECTIONS, commands
from service.app import bare_app
from tests.support.paths import FROZEN_V1

RELEASED = FROZEN_V1 / "surface.txt"
ADDED = FROZEN_V1.parent / "surface_additions.txt"
_NEEDS = re.compile(" (?:needing|needs) only ")


def facts_in(path):
    return set(path.read_text().splitlines())


def recorded():
    return facts_in(RELEASED) | (facts_in(ADDED) if ADDED.exists() else set())


def lost(before, now):
    """The facts that held `before` and no longer do. Needing fewer fields or flags loses nothing."""
    needs = dict(map(_needed_fields, filter(_NEEDS.search, now)))

    def needs_fewer(fact):
        place, fields = _needed_fields(fact)
        return place in needs and needs[place] <= fields

    return {fact for fact in before - now if not (_NEEDS.search(fact) and needs_fewer(fact))}


def _needed_fields(fact):
    place, fields = _NEEDS.split(fact)
    return place, set(ast.literal_eval(fields))


def surface():
    return {*http_facts(bare_app().openapi()), *command_facts(), *settings_facts(), *python_facts()}


def http_facts(schema):
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", []):
                yield f"{route} takes {parameter['name']}"
                if not parameter.get("required"):
                    yield f"{route} works without {parameter['name']}"
            for media in operation.get("requestBody", {}).get("content", {}).values():
                yield from shape_facts(schema, media["schema"], f"{route} takes $", sent=True)
            for status, response in operation["responses"].items():
                for media in response.get("content", {}).values() if status.startswith("2") else ():
                    yield from shape_facts(
                        schema, media.get("schema", {}), f"{route} gives {status} $", sent=False
                    )


def shape_facts(schema, shape, at, *, sent):
    """What callers may leave out must stay optional, and what they are always given must stay required."""
    if "$ref" in shape:
        shape = schema["components"]["schemas"][shape["$ref"].rpartition("/")[2]] | shape
    for choice in shape.get("anyOf", []):
        yield from shape_facts(schema, choice, at, sent=sent)
    if "type" in shape:
        yield f"{at} as {shape['type']}"
    for value in shape.get("enum", []):
        yield f"{at} as {value!r}"
    if sent and "properties" in shape:
        yield f"{at} needing only {sorted(shape.get('required', []))}"
    for name, member in shape.get("properties", {}).items():
        if not sent and name in shape.get("required", []):
            yield f"{at}.{name} always"
        yield from shape_facts(schema, member, f"{at}.{name}", sent=sent)
    for key, step in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(shape.get(key), dict):
            yield from shape_facts(schema, shape[key], at + step, sent=sent)


def command_facts():
    for name, command in commands():
        yield f"{name} needs only {[each.opts[0] for each in command.params if each.required]}"
        for parameter in command.params:
            yield from (
                f"{name} takes {spelling}" for spelling in [*parameter.opts, *parameter.secondary_opts]
            )


def settings_facts():
    for table, section in SECTIONS.values():
        yield from (f"setting {table}.{key}" for key in section.model_fields)


def python_facts():
    for name in mirec.__all__:
        exported = getattr(mirec, name)
        yield f"mirec.{name}"
        for position, field in enumerate(getattr(exported, "__struct_fields__", ())):
            yield f"mirec.{name} has {field} at {position}"
        for member, function in vars(exported).items():
            if inspect.isfunction(function) and (member == "__init__" or not member.startswith("_")):
                for position, parameter in enumerate(inspect.signature(function).parameters.values()):
                    place = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"at {position}"
                    yield f"mirec.{name}.{member} takes {parameter.name} {place}"


if __name__ == "__main__":
    if added := (recorded() | surface()) - facts_in(RELEASED):
        ADDED.write_text("".join(f"{fact}\n" for fact in sorted(added)))
