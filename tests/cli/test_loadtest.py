import json

from streammatch import Decision
from streammatch.loadtest.observer import Observer
from support import command

BRIEF = ("--duration", 0.5, "--json")


def test_every_request_ends_even_those_without_a_partner():
    result = command("loadtest", "pools", "--rate", 2000, "--count", 301, *BRIEF)
    report = json.loads(result.stdout)
    assert (result.returncode, report["sent"], sum(report["ends"].values())) == (0, 301, 301)
    assert report["ends"]["cancelled"] > 0


def test_a_missed_threshold_fails():
    result = command("loadtest", "--rate", 100, "--min-throughput", 1e6, "--max-p99", 0, *BRIEF)
    assert (result.returncode, len(json.loads(result.stdout)["failures"])) == (1, 2)


def test_the_ramp_doubles_up_to_its_bound():
    result = command("loadtest", "--ramp", "--rate", 20, "--max-rate", 50, "--max-p99", 60, *BRIEF)
    rates = [trial["rate"] for trial in json.loads(result.stdout)["trials"]]
    assert (rates[0], max(rates) <= 50, len(rates) > 1) == (20, True, True)


def test_the_audit_finds_losses_and_repeats_and_ignores_strangers():
    observer = Observer(["p-"])
    ends = [["p-0", "p-1"], ["p-1", "stranger-1"]]
    observer.see(0, [Decision("match", "id", "pool", 0.0, ids) for ids in ends], now=0.0)
    assert (observer.lost("p-", sent=3), observer.repeated()) == (1, 1)


def test_a_stall_counts_as_latency_and_not_as_a_chosen_wait():
    observer = Observer(["p-"])
    probe = Decision("rejected", "id", "pool", 104.0, [], cause="not_waiting", request="p-@100.0")
    match = Decision("match", "id", "pool", 104.0, ["p-0", "p-1"], [7.0, 4.0])
    observer.see(0, [probe, match], now=104.5)
    assert (observer.latency.longest, observer.publish.longest, observer.wait.longest) == (
        4.5,
        0.5,
        3,
    )
