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


def test_a_trip_may_begin_when_it_is_requested(tmp_path):
    header = "Requested At,Pickup Lat,Pickup Lon,Dropped Off At,Dropoff Lat,Dropoff Lon"
    (tmp_path / "log").write_text(f"{header}\n2024-03-04 08:00,48,2,2024-03-04 08:09,49,3\n")
    mappings = tomllib.loads(propose_config(tmp_path / "log").text)["log"]["events"]
    assert [mapping["time"] for mapping in mappings] == ["Requested At", "Dropped Off At"]
