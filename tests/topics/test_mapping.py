"""Records of JSON, through a topic's mapping."""

import pytest

from streammatch import ConfigError

LINE, GEO = 'metric = "line"', 'metric = "geo"'


async def test_fields_come_from_nested_paths_the_key_headers_and_constants(topic):
    read = topic(
        """
        id = "$key"
        pool = "$headers.x.city"
        lat = "stops.0.coordinates.1"
        lon = "stops.0.coordinates.0"
        owner = "user.account.id"
        since = "$timestamp"
        data = ["fare", "user"]
        set = { side = "rider", ttl = 60 }
        """,
        GEO,
    )
    user = {"account.id": 12345678901234567890}
    value = {"stops": [{"coordinates": [2.35, "48.85"]}], "user": user, "fare": 9.5, "type": "van"}

    assert await read(value, key=b"r1", **{"x.city": b"paris"}) == {
        "id": "r1",
        "pool": "paris",
        "side": "rider",
        "location": {"lat": 48.85, "lon": 2.35},
        "since": 1_700_000_000,
        "ttl": 60,
        "owner": "12345678901234567890",
        "data": {"fare": 9.5, "user": user},
    }


async def test_fields_that_are_not_mentioned_are_read_under_their_own_names(topic):
    read = topic("", f'{LINE}\nteams = [2, 2]\noverlap = ["maps"]')
    party = {"id": "p", "members": [{"location": 1}, {"location": 2}], "avoid": ["x"], "data": [1]}
    assert await read(party | {"maps": ["dust"]}) == party | {"overlap": {"maps": ["dust"]}}
    assert await read({"type": "cancel", "all": True}) == {"type": "cancel", "all": True}
    assert await read({"location": 0}) == {"id": "in-2-7", "location": 0}


async def test_values_turn_words_into_types_and_pass_records_over(topic):
    read = topic(
        """
        id = "after.id"
        type = "op"
        location = "after.elo"
        id_prefix = "eu-"
        values.type = { c = "request", u = "update", d = "cancel", "*" = false }
        """,
        LINE,
    )
    assert await read({"op": "c", "after": {"id": 4, "elo": 9}}) == {"id": "eu-4", "location": 9}
    assert await read({"op": "d", "after": {"id": 4}}) == {"id": "eu-4", "type": "cancel"}
    assert await read({"op": "r"}) is await read({"after": {"id": 4, "elo": 9}}) is None
    unnamed = await topic('type = "op"\nvalues.type = { c = "request" }')({})
    assert unnamed.message == "field 'op': blank, so the event has no type"


@pytest.mark.parametrize(
    ("mapping", "key", "id"),
    [
        ('id = "$key"', "é".encode(), "é"),
        ('id = "$key"', b'"quoted"', "quoted"),
        ('id = "$key.ride"', b'{"ride": 5}', "5"),
        ('id = "$key"\nkey_format = "integer"', (77).to_bytes(8), "77"),
    ],
)
async def test_keys(topic, mapping, key, id):
    assert await topic(mapping)({}, key=key) == {"id": id}


async def test_tombstones(topic):
    assert "tombstones" in (await topic()(None)).message
    assert await topic('tombstones = "skip"')(None) is None
    read = topic('tombstones = "cancel"\nid = "$key"\nlocation = "at"\nset.pool = "p"', LINE)
    assert await read(None, key=b"d7") == {"id": "d7", "type": "cancel", "pool": "p"}


async def test_times_follow_the_topics_settings(topic):
    assert (await topic('time = "t"\ntime_unit = "min"')({"t": 2}))["time"] == 120
    read = topic('time = "t"\ntimezone = "Asia/Tokyo"\nday_first = true')
    assert (await read({"t": "02/01/1970 09:00"}))["time"] == 86_400
    unsettled = await topic('time = "t"')({"t": "02/01/1970 09:00"})
    assert "`day_first` in the topic's mapping" in unsettled.message


@pytest.mark.parametrize(
    ("value", "key", "cause", "told"),
    [
        ({}, b"k", "bad_location", "field 'a.b': blank"),
        ({"a": {"b": "1,500"}}, b"k", "bad_location", "'1,500' is not a finite number"),
        ({"a": {"b": True}}, b"k", "bad_location", "field 'a.b'"),
        ({"a": {"b": 1}}, None, "bad_field", "field '$key': blank"),
        ({"a": {"b": 1}}, (77).to_bytes(8), "malformed", 'key_format = "integer"'),
        ({"a": {"b": 1}}, b"\xff\xfe", "bad_encoding", "the key is not text"),
        ([1], b"k", "malformed", "has no fields"),
        (b"{", b"k", "malformed", "not valid JSON"),
        (b"\0\0\0\0\1\2", b"k", "malformed", "[kafka.registry]"),
        (b"[" * 200_000, b"k", "too_deep", "nested"),
        (b" " * (5 << 20), b"k", "too_large", "at most"),
    ],
    ids=lambda each: repr(each)[:20],
)
async def test_a_bad_record_is_rejected_with_its_cause(topic, value, key, cause, told):
    error = await topic('id = "$key"\nlocation = "a.b"', LINE)(value, key=key)
    assert error.cause == cause and told in error.message


async def test_a_path_that_no_record_has_and_a_type_that_is_not_read_are_pointed_out(topic, caplog):
    read = topic('owner = "usr"\nid = "ticket"')
    for _ in range(150):
        await read({"ticket": "a", "user": "u", "type": "cancel"})
    unread, misspelt = caplog.messages
    assert 'map type = "type"' in unread
    assert misspelt == "topic in: none of the first 100 records has 'usr'"


@pytest.mark.parametrize(
    ("mapping", "told"),
    [
        ('id = "$kye"', "none of $key"),
        ("id = 3", "not a path"),
        ('party = "group"', "map `members`"),
        ('tombstones = "cancel"\nid = "ride"', "from $key or $headers"),
    ],
)
def test_a_wrong_mapping_is_refused(topic, mapping, told):
    with pytest.raises(ConfigError) as raised:
        topic(mapping)
    assert "kafka.topics.in" in str(raised.value) and told in str(raised.value)
