"""QuakeML, through ObsPy: each event's preferred origin and magnitude."""

import io
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import require
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.table import Table, from_records


def quakeml_table(member: Member) -> Table:
    obspy, raw = require("obspy", extra="quakeml"), io.BytesIO(member.whole())
    try:
        events = obspy.read_events(raw, format="QUAKEML")
    except Exception as error:  # ObsPy raises that very class
        raise EfdmError(f"{member.name} cannot be read as QuakeML: {error}.") from error
    return from_records(member.name, [_record(event) for event in events if event.event_type != "not existing"])


def _record(event: Any) -> dict[str, Any]:
    origin: Any = event.preferred_origin() or next(iter(event.origins), {})
    size: Any = event.preferred_magnitude() or next(iter(event.magnitudes), {})
    place = {name: origin.get(name) for name in ("time", "longitude", "latitude", "depth")}
    return place | {"magnitude": size.get("mag"), "type": event.event_type, "id": event.resource_id}
