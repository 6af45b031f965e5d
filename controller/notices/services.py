"""The destinations that a config names."""

from collections.abc import Callable

from controller.notices.alertmanager import Alertmanager
from controller.notices.destination import Destination
from controller.notices.pagers import Opsgenie, PagerDuty
from controller.notices.webhook import Webhook
from pqm.config.controller import WEBHOOK, ControllerConfig
from pqm.errors import InputError

_BY_SCHEME: dict[str, Callable[[str, str], Destination]] = {
    "pagerduty": PagerDuty,
    "opsgenie": Opsgenie,
    "alertmanager": Alertmanager,
    "alertmanagers": Alertmanager,
}


def destinations_of(config: ControllerConfig) -> dict[str, Destination]:
    found: list[Destination] = [Webhook(WEBHOOK, config.webhook)] if config.webhook else []
    for name, url in config.notify.items():
        try:
            found.append(_BY_SCHEME.get(url.partition(":")[0].lower(), _through_apprise)(name, url))
        except InputError as error:
            raise InputError(f"{config.file}: notify.{name}: {error}") from None
        except ValueError:  # its words could hold a part of the URL
            raise InputError(f"{config.file}: notify.{name}: is not a valid URL") from None
    return {destination.name: destination for destination in found}


def _through_apprise(name: str, url: str) -> Destination:
    # Imported only for those who use it: its services take half a second and 30 MB to load.
    from controller.notices.apprise_service import AppriseService

    return AppriseService(name, url)
