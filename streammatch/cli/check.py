from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from streammatch.cli import common
from streammatch.errors import BrokerError, printable, quote

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.config.kafka import Kafka
    from streammatch.domain.terms import Terms
    from streammatch.matcher.spec import PoolSpec, Specs


def check(
    config: common.ConfigOption = None,
    on_kafka: Annotated[
        bool,
        typer.Option(
            "--kafka", help="Check the cluster's topics, ACLs and settings. Changes nothing."
        ),
    ] = False,
) -> None:
    """Validate a config, and show the waits that it implies."""
    from streammatch.config import build_specs

    settings = common.read_config(config)
    specs = build_specs(settings)
    if on_kafka:
        cluster = common.kafka_of(settings, "check --kafka")
        _check_registry(settings)
        _check_cluster(cluster)
        return
    at_once = build_specs(settings.with_settings(accept_within=0.0))
    lines = [line for name in specs.named for line in _describe(settings, specs, at_once, name)]
    if settings.api is not None:
        from streammatch.runtime.http.access import read_token

        lines.append(
            f"api: {'with a' if read_token(settings.api) else 'loopback only, without a'} token"
        )
    if kafka := settings.kafka:
        from streammatch.kafka.connection import client_options
        from streammatch.topics.formats import TopicFormats

        client_options(kafka)  # reads the certificate and password files
        TopicFormats(settings)  # and the registry's
        route = f"{', '.join(kafka.input)} -> {kafka.output}"
        lines += [f"kafka: {route}, group {kafka.group}, at {', '.join(kafka.bootstrap)}"]
    print("\n".join(map(printable, lines)))
    common.tell("the config is valid")


def _check_registry(config: Config) -> None:
    from streammatch.topics.formats import TopicFormats

    if registry := TopicFormats(config).registry:
        registry.greet()
        print(printable(f"{'fit':8}schema registry: {registry.url} answers"), flush=True)


def _check_cluster(kafka: Kafka) -> None:
    import logging

    from streammatch.kafka.fitness.assessment import check_cluster
    from streammatch.kafka.fitness.findings import Verdict
    from streammatch.runtime.process import run_async

    # The clients log every retry; what comes of them is a finding, or an error.
    logging.getLogger().addHandler(logging.NullHandler())
    findings = run_async(lambda: check_cluster(kafka))
    for finding in findings:
        refused = finding.verdict is Verdict.REFUSED
        label = (Verdict.UNFIT if refused else finding.verdict).value
        end = "; the daemon will not start" if refused else ""
        print(printable(f"{label:8}{finding.subject}: {finding.statement}{end}"), flush=True)
        if finding.cure:
            print(printable(f"{'':8}to mend: {finding.cure}"), flush=True)
    verdicts = [finding.verdict for finding in findings]
    if unfit := verdicts.count(Verdict.UNFIT) + verdicts.count(Verdict.REFUSED):
        raise BrokerError(f"the cluster is unfit: {unfit} to mend")
    warnings = verdicts.count(Verdict.WARNING)
    but = f", with {warnings} warning{'s' * (warnings > 1)}" if warnings else ""
    common.tell(f"the config is valid and the cluster is fit{but}")


def _describe(config: Config, specs: Specs, at_once: Specs, name: str) -> list[str]:
    from streammatch.analysis.implied import lone_matches

    pool, spec = config.pool(name), specs.of(name)
    costs = [f"{common.seconds(t)} costs {spec.delay.cost(t):.4g}" for t in (1, 10, 60, 600)]
    end = "never" if pool.ttl is None else f"after {common.seconds(pool.ttl)}"
    makes = f"pairs {' with '.join(pool.sides) or 'anyone with anyone'}"
    alone, verb = "two requests that arrive together in a new pool", "paired"
    if pool.teams:
        makes = f"makes teams of {spec.arena().shape.sizes()}"
        makes += f" ({' with '.join(pool.sides)})" if pool.sides else ""
        alone, verb = f"{sum(pool.teams)} players who arrive together at two places", "matched"
    lines = [
        f"pool {quote(name)}: {makes}, by {pool.strategy.name}",
        f"  distance  {pool.metric.kind}, each unit costs {pool.metric.weight:g}",
        f"  waiting   {pool.delay.kind}: {', '.join(costs)}",
        f"  expiry    {end}; leaving unmatched costs {pool.unmatched_cost:g}",
        *(f"  {label:9} {text}" for label, text in _terms(spec.terms)),
        *(f"  {label:9} {text}" for label, text in _lifecycle(spec)),
        f"  {alone}, and nobody else:",
    ]
    for distance, wait in lone_matches(at_once, name):
        outcome = f"not {verb}" if wait is None else f"{verb} after {common.seconds(wait)}"
        lines.append(f"    {distance:>10.4g} apart: {outcome}")
    return lines


def _lifecycle(spec: PoolSpec) -> Iterator[tuple[str, str]]:
    if spec.accept_within:
        yield "ready", f"all must accept within {common.seconds(spec.accept_within)}"
    if spec.lobby is not None:
        yield "lobby", f"one game for each owner among the pools of {quote(spec.lobby)}"
    if spec.terms.ranges:
        yield "ranges", "min_location and max_location bound a request's partners"
    if spec.default_location is not None:
        yield "location", f"{quote(spec.default_location)} for a request that has none"


def _terms(terms: Terms) -> Iterator[tuple[str, str]]:
    if terms.balance:
        yield "balance", f"a gap between team means weighs {terms.balance:g} times a distance"
    if terms.smallest:
        yield "smallest", f"{list(terms.smallest)}; an empty seat costs {terms.empty_seat_cost:g}"
    if terms.roles:
        yield "roles", ", ".join(f"{seats} {role}" for role, seats in terms.roles)
    if terms.has_regions:
        yield "regions", f"latency up to {terms.max_latency:g}, at {terms.latency_weight:g} each"
    if terms.premade_cost:
        yield "premades", f"{terms.premade_cost:g} for each player by which the largest differ"
    for label, cap in (("spread", terms.max_spread), ("gap", terms.max_gap)):
        if math.isfinite(cap):
            yield label, f"at most {cap:g}"
    if terms.overlap:
        yield "overlap", ", ".join(terms.overlap)
