"""What can be said against an event without knowing who waits."""

from streammatch.errors import EventError
from streammatch.events import ARRIVALS, Event, keep_data
from streammatch.matcher.admission import Admission
from streammatch.matcher.departures import Departures
from streammatch.matcher.engine import refusal, require_all
from streammatch.matcher.spec import PoolSpec, Specs


class Screening:
    def __init__(self, specs: Specs) -> None:
        self._specs = specs
        self._named = {name: _admission(spec) for name, spec in specs.named.items()}
        self._default = _admission(specs.default)

    def check(self, event: Event) -> None:
        """Raises `EventError`."""
        try:
            keep_data(event.data)
            if event.type in ARRIVALS:
                self._named.get(event.pool, self._default).request_from(event, 0, 0.0)
            elif event.id is None and event.type != "cancel":
                raise EventError("bad_field", "id is missing")
            elif event.id is None and event.owner is None:
                require_all(event)
            elif event.type == "update" and event.location is not None:
                self._specs.of(event.pool).metric.locate(event.location)
        except Exception as error:
            raise refusal(event, error) from None


def _admission(spec: PoolSpec) -> Admission:
    return Admission(spec, spec.arena().shape, {}, {}, Departures(0.0))
