"""A banded index: a table of (band, id) rows, which finds the signatures that share a band.

A signature has hundreds of bands, so they go to the database as one value, which it takes apart.
"""

from collections.abc import Iterable, Sequence

import msgspec
import sqlalchemy as sa

_SQLITE = "(SELECT value FROM json_each(:bands))"
_POSTGRESQL = "unnest(CAST(:bands AS bigint[])) AS listed(value)"


class BandIndex:
    def __init__(self, table: sa.Table, postgresql: bool) -> None:
        self._postgresql = postgresql
        listed = _POSTGRESQL if postgresql else _SQLITE
        self._add = sa.text(f"INSERT INTO {table.name} (band, id) SELECT value, :id FROM {listed}")
        # One probe of the index for each band. Both planners are kept from scanning the table.
        rows = f"LATERAL (SELECT band, id FROM {table.name} WHERE band = value OFFSET 0) AS found"
        rows = rows if postgresql else f"{table.name} ON band = value"
        self._find = sa.text(f"SELECT band, id FROM {listed} CROSS JOIN {rows}")
        self._best = sa.text(
            f"SELECT id FROM {listed} CROSS JOIN {rows} "
            "GROUP BY id ORDER BY count(*) DESC, id DESC LIMIT :most"
        )

    def add(self, connection: sa.Connection, filed: Iterable[tuple[int, Sequence[int]]]) -> None:
        """Files each id under its bands."""
        if rows := [{"id": number, "bands": self._listed(set(bands))} for number, bands in filed]:
            connection.execute(self._add, rows)

    def find(self, connection: sa.Connection, bands: set[int]) -> dict[int, list[int]]:
        """The ids under each of these bands that has any."""
        found: dict[int, list[int]] = {}
        for band, number in connection.execute(self._find, {"bands": self._listed(bands)}).all():
            found.setdefault(band, []).append(number)
        return found

    def best(self, connection: sa.Connection, bands: set[int], most: int) -> Sequence[int]:
        """The ids that share most of these bands, and among equals the newest."""
        return connection.scalars(self._best, {"bands": self._listed(bands), "most": most}).all()

    def _listed(self, bands: set[int]) -> str:
        text = msgspec.json.encode(bands).decode()
        return f"{{{text[1:-1]}}}" if self._postgresql else text
