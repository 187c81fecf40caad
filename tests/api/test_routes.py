"""The API of a daemon without Kafka, over loopback."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import islice
from urllib.parse import quote

from cluster import decision_stream, eventually
from streammatch.events import MAX_EVENT_BYTES
from support import command

LINE = '[defaults]\nstrategy = "immediate"\nmetric = "line"\n'
RIDES = '[defaults]\nstrategy = "immediate"\nsides = ["rider", "driver"]\n'


def post(daemon, id, **fields):
    status, reply = daemon.call("POST", "/v1/requests", {"id": id, **fields})
    assert status == 202, reply
    return reply["id"]


def get(daemon, id, query=""):
    return daemon.call("GET", f"/v1/requests/{quote(id, safe='')}{query}")[1]


def refusal(daemon, *call, **headers):
    status, reply = daemon.call(*call, **headers)
    assert reply["reason"]
    return status, reply["cause"]


def at_once(daemon, calls):
    """The statuses of calls that the daemon, frozen meanwhile, reads in one turn of its loop."""
    with ExitStack() as stack:
        connections = [
            stack.enter_context(closing(HTTPConnection("127.0.0.1", daemon.port, timeout=60)))
            for _ in calls
        ]
        for connection in connections:
            connection.request("GET", "/v1/pools")
            connection.getresponse().read()
        daemon.process.send_signal(signal.SIGSTOP)
        for connection, (method, route, fields) in zip(connections, calls, strict=True):
            body, headers = fields and json.dumps(fields), {"Content-Type": "application/json"}
            connection.request(method, f"/v1/requests{route}", body, headers)
        daemon.process.send_signal(signal.SIGCONT)
        return {connection.getresponse().status for connection in connections}


def test_create_update_match_and_retry(start):
    daemon, odd = start(LINE), "a/b ?é\n/accept"
    post(daemon, odd, location=0, max_distance=5, data={"n": 10**30})
    made = post(daemon, None, location=100)
    waiting = get(daemon, odd)
    assert (waiting["status"], waiting["decision"], waiting["expected_wait"]) == (
        "waiting",
        None,
        None,
    )

    assert daemon.call("PATCH", f"/v1/requests/{made}", {"location": 3})[0] == 202
    match = get(daemon, odd)["decision"]
    assert (match["requests"], match["distance"], match["data"][0]) == (
        [odd, made],
        3,
        {"n": 10**30},
    )
    post(daemon, odd, location=0)
    assert (get(daemon, odd)["decision"], daemon.metric("streammatch_admitted_total")) == (match, 2)
    assert refusal(daemon, "DELETE", f"/v1/requests/{made}") == (409, "not_waiting")
    assert daemon.stop() == 0


def test_retries_that_arrive_together_with_their_originals_do_nothing(start):
    daemon = start(LINE + "accept_within = 600")
    for ids in ("aabbab", "ccdd", "ee"):
        assert at_once(daemon, [("POST", "", {"id": id, "location": 0}) for id in ids]) == {202}
    assert daemon.metric("streammatch_admitted_total") == 5

    assert at_once(daemon, [("DELETE", "/e", None)] * 2) == {202}
    answers = ["/a/accept", "/b/accept", "/c/decline"] * 2
    assert at_once(daemon, [("POST", route, None) for route in answers]) == {202}
    statuses = [get(daemon, id)["status"] for id in "abcde"]
    assert statuses == ["match", "match", "declined", "waiting", "cancelled"]


def test_updates_that_arrive_together_all_count(start):
    daemon = start(LINE)
    for id, location in (("a", 0), ("b", 100)):
        post(daemon, id, location=location, max_distance=5)
    updates = [("PATCH", "/b", {"max_distance": 6}), ("PATCH", "/b", {"data": 1})]
    assert at_once(daemon, updates) == {202}
    post(daemon, "c", location=106)
    match = get(daemon, "b")["decision"]
    assert (match["requests"], match["data"]) == (["b", "c"], [1, None])


def test_a_ready_check_through_waits(start):
    daemon = start(RIDES + "accept_within = 600")
    post(daemon, "r", side="rider")
    assert refusal(daemon, "POST", "/v1/requests/r/accept") == (409, "not_proposed")
    assert get(daemon, "r", "?wait=0.05")["status"] == "waiting"
    with ThreadPoolExecutor() as threads:
        news = threads.submit(get, daemon, "r", "?wait=60")
        post(daemon, "d1", side="driver")
        first = news.result()["decision"]
        assert (first["type"], first["proposed"], first["requests"]) == (
            "proposed",
            ["r", "d1"],
            [],
        )
        assert get(daemon, "d1", "?wait=600")["status"] == "proposed"  # it is not slept through
        assert get(daemon, "d1", "?wait=600&status=waiting")["status"] == "proposed"
        for _ in range(2):
            assert daemon.call("POST", "/v1/requests/d1/decline")[0] == 202
        assert [get(daemon, id)["status"] for id in ("r", "d1")] == ["waiting", "declined"]

        post(daemon, "d2", side="driver")
        stale = f"/v1/requests/r/accept?proposal={first['id']}"
        assert refusal(daemon, "POST", stale) == (409, "not_proposed")
        daemon.call("POST", "/v1/requests/r/accept")
        news = threads.submit(get, daemon, "r", "?wait=60")
        daemon.call("POST", "/v1/requests/d2/accept")
        assert news.result()["decision"]["requests"] == ["r", "d2"]


def test_a_timer_fires_without_any_call(start):
    daemon = start()
    post(daemon, "late", ttl=3000, pool="other")
    post(daemon, "a", ttl=0.2)
    assert get(daemon, "a", "?wait=60")["status"] == "expired"


def test_what_can_be_refused_at_once(start):
    daemon = start(LINE + "[limits]\nwaiting = 2")
    create = ("POST", "/v1/requests")
    assert refusal(daemon, *create, "{") == (400, "malformed")
    assert refusal(daemon, *create, {"id": "a"}) == (400, "bad_location")
    assert refusal(daemon, *create, {"type": "cancel"}) == (400, "bad_field")
    assert refusal(daemon, "GET", "/v1/requests/a") == (404, "not_found")
    assert refusal(daemon, "DELETE", "/v1/requests/a") == (404, "not_found")
    assert refusal(daemon, "GET", "/v1/requests/a?wait=nan") == (400, "bad_field")
    assert refusal(daemon, "GET", "/v1/requests/a/accept") == (405, "wrong_method")
    assert refusal(daemon, "POST", "/v1/nope") == (404, "not_found")
    for pool in "pq":
        post(daemon, "a", location=1, pool=pool)
    assert refusal(daemon, *create, {"location": 1}) == (429, "too_many_waiting")
    assert refusal(daemon, "PATCH", "/v1/requests/a?pool=p", {"location": "x"}) == (
        400,
        "bad_location",
    )
    assert refusal(daemon, "DELETE", "/v1/requests/a") == (409, "ambiguous")
    assert daemon.call("DELETE", "/v1/requests/a?pool=q")[0] == 202
    assert get(daemon, "a")["pool"] == "p"


def test_an_oversized_body_is_refused_whether_or_not_it_says_so(start):
    daemon, create = start(), ("POST", "/v1/requests")
    assert refusal(daemon, *create, Content_Length=str(1 << 30)) == (413, "too_large")
    chunks = iter([b'{"id": "a", "data": "', b"x" * MAX_EVENT_BYTES, b'"}'])
    assert refusal(daemon, *create, chunks) == (413, "too_large")
    assert daemon.metric("streammatch_admitted_total") == 0


def test_a_page_of_another_site_cannot_call(start):
    daemon, create = start(), ("POST", "/v1/requests", {"id": "a"})
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec_Fetch_Site": "cross-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.example"},
    ):
        assert refusal(daemon, *create, **headers) == (403, "cross_site")
        assert refusal(daemon, "GET", "/v1/pools", **headers) == (403, "cross_site")
    assert refusal(daemon, *create, Content_Type="text/plain") == (415, "not_json")
    assert daemon.metric("streammatch_admitted_total") == 0
    own = f"localhost:{daemon.port}"
    assert daemon.call(*create, Host=own, Origin=f"http://{own}")[0] == 202


def test_with_a_token_every_route_that_names_a_request_needs_it(start, tmp_path):
    (tmp_path / "token").write_text("open-sesame\n")
    daemon = start(api='token_file = "token"')
    assert (
        daemon.call("POST", "/v1/requests", {"id": "a"}, Authorization="Bearer open-sesame")[0]
        == 202
    )
    routes = ["/v1/requests/a", "/v1/pools/default/requests", "/v1/decisions", "/request?id=a"]
    for headers in ({}, {"Authorization": "Bearer open-sesam"}, {"Authorization": "open-sesame"}):
        assert refusal(daemon, "POST", "/v1/requests", {}, **headers) == (401, "unauthorized")
        for route in [*routes, "/%761/requests/a"]:
            assert refusal(daemon, "GET", route, **headers) == (401, "unauthorized")
    assert [daemon.get(route)[0] for route in ("/", "/openapi.json", "/status", "/metrics")] == [
        200
    ] * 4
    asking = ("status", "a", "--url", f"127.0.0.1:{daemon.port}")
    assert "wants its token" in command(*asking).stderr
    assert "waits for" in command(*asking, "-c", tmp_path / "0.toml").stdout
    assert "open-sesame" not in daemon.log


def test_off_loopback_it_needs_a_token(start):
    result = command("run", "--api", "--http", "0.0.0.0:0", input="")
    assert (result.returncode, "needs a bearer token" in result.stderr) == (2, True)
    daemon = start(env={"STREAMMATCH_API__TOKEN": "[x]"})
    assert daemon.call("GET", "/v1/pools", Authorization="Bearer [x]")[0] == 200


def test_pools_and_their_requests_come_in_pages(start):
    daemon = start(RIDES)
    for number in range(7):
        post(daemon, f"r{number}", side="rider", pool="a/b")
        post(daemon, "x", side="driver", pool=f"p{number}")
    daemon.call("DELETE", "/v1/requests/r3")

    def pages(route, key):
        after = ""
        while after is not None:
            page = daemon.call("GET", f"{route}?limit=4{after}")[1]
            yield page[key]
            after = None if page["next"] is None else f"&after={page['next']}"

    waiting = [
        [each["id"] for each in page] for page in pages("/v1/pools/a%2Fb/requests", "requests")
    ]
    assert waiting == [["r0", "r1", "r2", "r4"], ["r5", "r6"]]
    first, second = pages("/v1/pools", "pools")
    assert (first[0]["sides"], first[0]["waiting"], second[-1]["pool"]) == ({"rider": 6}, 6, "p6")
    daemon.call("POST", "/v1/requests", {"type": "cancel", "pool": "a/b", "all": True})
    assert list(pages("/v1/pools/a%2Fb/requests", "requests")) == [[]]


def test_the_stream_resumes_until_its_decisions_are_gone(start):
    daemon = start(api="max_outcomes = 3")
    with decision_stream(daemon.port) as events:
        for id in "abcdef":
            post(daemon, id)
        (first, ab), *later = islice(events, 3)
    assert ab["requests"] == ["a", "b"]
    with decision_stream(daemon.port, Last_Event_ID=first) as events:
        assert list(islice(events, 2)) == later
    with decision_stream(daemon.port, "?recent=1") as events:
        assert next(events) == later[-1]
    for id in "ghij":
        post(daemon, id)
    assert refusal(daemon, "GET", f"/v1/decisions?after={first}") == (410, "gone")
    assert refusal(daemon, "GET", "/v1/requests/a") == (404, "not_found")


def test_a_reader_that_falls_behind_is_dropped_and_delays_nobody(start):
    daemon = start(api="max_outcomes = 20")
    with socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.connect(("127.0.0.1", daemon.port))
        deaf.sendall(b"GET /v1/decisions HTTP/1.0\r\n\r\n")
        for number in range(200):
            post(daemon, str(number), data="x" * 200_000)
        assert get(daemon, "199")["status"] == "match"
        deaf.settimeout(60)
        assert sum(map(len, iter(lambda: deaf.recv(1 << 20), b""))) < 200 * 200_000


def test_waits_and_streams_are_limited_and_freed_when_their_client_goes(start):
    daemon = start(api="max_waits = 1\nmax_streams = 1")
    post(daemon, "a")
    with socket.create_connection(("127.0.0.1", daemon.port)) as held, decision_stream(daemon.port):
        held.sendall(b"GET /v1/requests/a?wait=100 HTTP/1.0\r\n\r\n")
        eventually(lambda: get(daemon, "a", "?wait=0.001").get("cause") == "too_many_waits")
        assert refusal(daemon, "GET", "/v1/decisions") == (429, "too_many_streams")
    eventually(lambda: get(daemon, "a", "?wait=0.001").get("status") == "waiting")
    with decision_stream(daemon.port) as events:
        assert daemon.stop() == 0
        assert next(events)[1]["type"] == "unmatched"


def test_an_offer_of_http_2_does_not_cost_a_call_its_body(start):
    daemon = start()
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2_Settings": ""}
    assert daemon.call("POST", "/v1/requests", {"id": "a"}, **offer) == (
        202,
        {"id": "a", "pool": "default"},
    )


def test_loadtest_drives_it_through_ready_checks_and_a_lobby(start, tmp_path):
    daemon = start(LINE + 'accept_within = 0.5\nlobby = "all"\n[pools.teams]\nteams = [2, 2]')
    options = ["--url", f"127.0.0.1:{daemon.port}", "--rate", 150, "--duration", 1.5, "--json"]
    result = command("loadtest", "lifecycle", "-c", tmp_path / "0.toml", *options)
    report = json.loads(result.stdout)
    assert (result.returncode, report["failures"], report["lost"]) == (0, [], 0)
    assert {"match", "declined"} <= set(report["ends"])
