from service.app import bare_app
from tests.compatibility.surface import broken, released, surface

RANK = "POST /v1/feeds/{feed}/rank"


def test_all_that_the_released_manual_shows_is_still_there():
    assert broken(released(), surface(bare_app().openapi())) == {}


def test_a_dropped_field_or_word_and_a_newly_required_field_are_noticed_and_an_added_one_is_not():
    schema = bare_app().openapi()
    types = schema["components"]["schemas"]
    types["RankedItem"]["properties"]["slot"] = types["RankedItem"]["properties"].pop("position")
    types["RankReply"]["properties"]["degraded"]["items"]["enum"].remove("short_page")
    types["Candidate"]["required"].append("score")
    assert broken(released(), surface(schema)) == {
        f"{RANK} 200 items": {"position"},
        f"{RANK} 200 degraded": {"short_page"},
        f"{RANK} takes channels needs": {"score"},
    }


def test_every_body_has_an_example():
    for path, operations in bare_app().openapi()["paths"].items():
        for operation in operations.values():
            successes = [reply for status, reply in operation["responses"].items() if status.startswith("2")]
            for body in [operation.get("requestBody", {}), *successes]:
                assert "example" in body.get("content", {}).get("application/json", {"example": None}), path
