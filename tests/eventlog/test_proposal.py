import json
import tomllib

import pytest

from streammatch.eventlog.proposal import propose_config


@pytest.mark.parametrize(
    ("row", "owner", "location"),
    [
        ({"player": {"rating": 1500, "name": "ann"}}, "player.name", "player.rating"),
        ({"player_rating": 1500, "player_name": "ann"}, "player_name", "player_rating"),
        ({"player_rating": 1500}, None, "player_rating"),
    ],
)
def test_neither_an_object_nor_a_rating_is_proposed_as_the_owner(row, owner, location, tmp_path):
    (tmp_path / "log").write_text(json.dumps({"at": "2024-01-31 14:30", **row}))
    [mapping] = tomllib.loads(propose_config(tmp_path / "log").text)["log"]["events"]
    assert (mapping.get("owner"), mapping["location"]) == (owner, location)
