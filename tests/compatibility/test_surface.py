from service.app import bare_app
from tests.compatibility.surface import http_facts, lost, recorded, surface


def test_nothing_that_was_released_is_lost():
    assert sorted(lost(recorded(), surface())) == []


def test_everything_new_is_recorded():
    new = surface() - recorded()
    assert sorted(new) == [], "run `python -m tests.compatibility.surface`"


def test_a_dropped_field_and_a_newly_required_one_are_noticed():
    schema = bare_app().openapi()
    before = set(http_facts(schema))
    del schema["components"]["schemas"]["RankedItem"]["properties"]["position"]
    schema["components"]["schemas"]["Candidate"]["required"].append("score")
    assert lost(before, set(http_facts(schema))) == {
        "POST /v1/feeds/{feed}/rank gives 200 $.items[].position always",
        "POST /v1/feeds/{feed}/rank gives 200 $.items[].position as integer",
        "POST /v1/feeds/{feed}/rank takes $.channels.*[] needing only ['id']",
    }


def test_every_body_has_an_example():
    for path, operations in bare_app().openapi()["paths"].items():
        for operation in operations.values():
            successes = [reply for status, reply in operation["responses"].items() if status.startswith("2")]
            for body in [operation.get("requestBody", {}), *successes]:
                assert "example" in body.get("content", {}).get("application/json", {"example": None}), path
