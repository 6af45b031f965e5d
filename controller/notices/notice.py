"""What a notice says, and how its delivery can fail."""

import time
from dataclasses import dataclass
from typing import Any

import msgspec

from pqm.formatting import count


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a notice was not accepted, in words that never hold the destination's URL."""

    cause: str
    permanent: bool = False  # the same notice would be refused again

    @classmethod
    def of_http(cls, status: int) -> "Failure":
        passing = status in (408, 429)  # Request Timeout and Too Many Requests
        return cls(f"the answer was HTTP {status}", 400 <= status < 500 and not passing)

    @classmethod
    def of_smtp(cls, status: int) -> "Failure":
        return cls(f"the answer was SMTP {status}", status >= 500)


class Notice:
    """An incident's opening or closing. Every service's message is made from the webhook's body."""

    def __init__(self, body: bytes) -> None:
        document = msgspec.json.decode(body)
        self.body = body
        self.event: str = document["event"]
        self.incident: dict[str, Any] = document["incident"]

    @property
    def closed(self) -> bool:
        return self.event == "closed"

    def key(self, destination: str) -> str:
        """By which a service ties the closing to the opening, and knows a repeat."""
        return f"pqm-{destination}-{self.incident['id']}"

    @property
    def place(self) -> str:
        if link := self.incident["link"]:
            return str(self.incident.get("wire") or " → ".join(link))
        return str(self.incident.get("node") or self.incident["path"] or "the whole network")

    @property
    def title(self) -> str:
        state = " closed" if self.closed else ""
        return f"pqm incident {self.incident['id']}{state}: {self.incident['summary']}"

    @property
    def facts(self) -> dict[str, str]:
        incident = self.incident
        causes = (
            f"{each['cause']} on {each['node']} ({count(each['packets'], 'packet')}: "
            f"{each['detail']})"
            for each in incident.get("causes", ())
        )
        advice = (f"{each['text']}: {each['setting']}" for each in incident.get("advice", ()))
        facts = {
            "Where": self.place,
            "Kind": incident["kind"],
            "Suspect": ", ".join(incident.get("suspect_nodes", ())),
            "Cause": ", ".join(causes),
            "Next": "; ".join(incident.get("next_steps", ())),
            "Advice": "" if self.closed else "; ".join(advice),
            "Paths": ", ".join(incident.get("paths", ())),
            "Flows": incident["flows_summary"],
            "Start": utc(incident["start"]),
            "End": f"{utc(incident['end'])}: {incident['ending']}" if self.closed else "",
            "More": f"pqm-controller incidents --show {incident['id']}" if incident["id"] else "",
        }
        return {label: fact for label, fact in facts.items() if fact}

    @property
    def text(self) -> str:
        """Whole without the title, which some services shorten."""
        lines = (f"{label}: {fact}" for label, fact in self.facts.items())
        return "\n".join((self.incident["summary"], *lines))


def utc(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))
