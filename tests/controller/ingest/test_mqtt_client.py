import pytest

from controller.ingest.mqtt_client import LONGEST_LULL, RECONNECT_SECONDS, BrokerUptime


@pytest.mark.parametrize("later", [102 + LONGEST_LULL, 50.0], ids=["lull", "clock step back"])
def test_hearing_ends_at_the_last_proof_and_starts_again_after_any_break(later):
    hearing = BrokerUptime()
    assert hearing.span is None
    hearing.prove(100.0)
    hearing.prove(101.0)
    assert hearing.span == (100 + RECONNECT_SECONDS, 101)
    hearing.prove(later)
    assert hearing.span == (later + RECONNECT_SECONDS, later)
    hearing.interrupt()
    assert hearing.span is None
