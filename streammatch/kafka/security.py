"""TLS and SASL: the options that clients are given, and why a broker turned one away."""

import ssl
from functools import partial
from typing import Any

from aiokafka import errors
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from streammatch.config.base import Tls
from streammatch.config.credentials import read_secret, tls_context
from streammatch.config.kafka import Kafka, Sasl
from streammatch.errors import BrokerError, ConfigError
from streammatch.kafka.tokens import Token, TokenError, Tokens, from_provider

_BAD_CREDENTIALS = (errors.SaslAuthenticationFailed, errors.UnsupportedSaslMechanismError)
_CERTIFICATE_ALERTS = ("CERTIFICATE", "UNKNOWN_CA")

# Every client of a process shares its token.
_tokens: list[tuple[Sasl, Tokens]] = []


class _HungUp(ConnectionError):
    """Worth another try, since a broker that is stopping does the same."""


def options(kafka: Kafka) -> dict[str, Any]:
    """For any aiokafka client or connection. Files are read each time, so secrets can rotate."""
    transport = "PLAINTEXT" if kafka.tls is None else "SSL"
    options: dict[str, Any] = {"security_protocol": transport}
    if kafka.tls is not None:
        options["ssl_context"] = tls_context("kafka.tls", kafka.tls)
    if (sasl := kafka.sasl) is not None:
        options["security_protocol"] = f"SASL_{transport}"
        options["sasl_mechanism"] = sasl.mechanism
        if sasl.mechanism == "OAUTHBEARER":
            options["sasl_oauth_token_provider"] = _tokens_for(sasl)
        else:
            options["sasl_plain_username"] = sasl.username
            options["sasl_plain_password"] = read_secret(
                "kafka.sasl.password", sasl.password, sasl.password_file
            )
    return options


async def greet(kafka: Kafka, host: str, port: int) -> None:
    """Connect, sign in and ask one question. Where a broker just hangs up, say why it may have."""
    try:
        connection = await create_conn(host, port, **options(kafka))
    except errors.KafkaConnectionError as error:
        if isinstance(error, TokenError) or _tls_alert(error):
            raise
        if kafka.tls is None:
            raise _HungUp("it hung up: probably it wants TLS; set kafka.tls") from None
        advice = _certificate_advice(kafka.tls)
        raise _HungUp(f"it hung up after the TLS handshake: probably {advice}") from None
    try:
        await connection.send(MetadataRequest([]))
    except errors.KafkaConnectionError:
        if kafka.sasl is not None:
            raise
        raise _HungUp("it hung up: probably it wants a sign-in; set kafka.sasl") from None
    finally:
        connection.close()


def raise_if_refused(kafka: Kafka, address: str, error: Exception) -> None:
    """Raise a `BrokerError` if a connection failed in a way that trying again cannot mend."""
    if isinstance(error, TokenError) and error.lasting:
        raise BrokerError(error.problem) from None
    if isinstance(error, _BAD_CREDENTIALS):
        raise BrokerError(f"{address} {_refusal(kafka.sasl, error)}") from None
    if isinstance(error, errors.IllegalSaslStateError):
        raise BrokerError(f"{address} does not use SASL; check kafka.sasl and the port") from None
    if isinstance(error, ssl.SSLCertVerificationError):
        problem = f"the certificate of {address} is not trusted"
        raise BrokerError(f"{problem}: {error.verify_message}; check kafka.tls.ca_file") from None
    alert = _tls_alert(error)
    if kafka.tls is not None and any(word in alert for word in _CERTIFICATE_ALERTS):
        raise BrokerError(f"{address} sent {alert}: {_certificate_advice(kafka.tls)}") from None


def unreachable(kafka: Kafka, cause: str) -> BrokerError:
    """For when no broker has answered; `cause` describes the last failure."""
    return BrokerError(
        f"cannot reach Kafka at {', '.join(kafka.bootstrap)} within {kafka.connect_timeout:g} s "
        f"({cause}). Is a broker running there, and do kafka.bootstrap, kafka.tls and kafka.sasl "
        "fit its listener?"
    )


def _tls_alert(error: BaseException) -> str:
    """What the other side said as it ended the handshake. aiokafka keeps that as the cause."""
    for link in (error, error.__cause__):
        if isinstance(link, ssl.SSLError) and "ALERT" in (reason := str(link.reason)):
            return reason
    return ""


def _certificate_advice(tls: Tls) -> str:
    if tls.cert_file is None:
        return "it wants a client certificate; set kafka.tls.cert_file and key_file"
    return (
        f"it does not trust the client certificate {tls.cert_file}; see that it has not expired, "
        "and that its issuer is in the broker's trust store"
    )


def _refusal(sasl: Sasl | None, error: Exception) -> str:
    assert sasl is not None
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return f"does not offer SASL {sasl.mechanism}; check kafka.sasl.mechanism"
    if sasl.mechanism == "OAUTHBEARER":
        return (
            "refused the token; see that its issuer, audience and scope, and "
            "kafka.sasl.extensions, are what the broker expects"
        )
    return f"refused SASL authentication as {sasl.username!r}: wrong username or password"


def _tokens_for(sasl: Sasl) -> Tokens:
    for known, tokens in _tokens:
        if known == sasl:
            return tokens
    if sasl.token_provider is not None:
        fetch = from_provider(sasl.token_provider, sasl.token_arguments)
    else:
        _oidc_files(sasl)  # a wrong name is an error in the config now, and an outage later
        fetch = partial(_oidc_token, sasl)
    _tokens.append((sasl, tokens := Tokens(fetch, sasl.extensions)))
    return tokens


def _oidc_token(sasl: Sasl) -> Token:
    from streammatch.kafka.oidc import fetch_token

    try:
        return fetch_token(sasl, *_oidc_files(sasl))
    except ConfigError as error:
        raise TokenError(str(error)) from None


def _oidc_files(sasl: Sasl) -> tuple[str, ssl.SSLContext]:
    secret = read_secret("kafka.sasl.client_secret", sasl.client_secret, sasl.client_secret_file)
    try:
        return secret, ssl.create_default_context(cafile=sasl.token_ca_file)
    except OSError as error:
        problem = f"cannot load {sasl.token_ca_file}: {error}"
        raise ConfigError(f"kafka.sasl.token_ca_file: {problem}") from None
