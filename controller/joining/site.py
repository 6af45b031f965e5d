"""The controller's folder as its commands see it: the description, and the nodes that follow it."""

import contextlib
import fcntl
import os
import stat
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from controller.joining.edits import DescriptionText
from controller.joining.roster import Roster, read_admissions, read_roster
from pqm.config.controller import load_controller
from pqm.config.generate.description import Description, load_description
from pqm.config.generate.output import write_file, write_folder
from pqm.config.members import MEMBERS_FILE, Members, read_members
from pqm.config.mqtt import CONTROLLER
from pqm.config.parse.lenient_toml import read_as_toml
from pqm.errors import InputError
from pqm.joining.exchange import Invitation

PATIENCE = 15.0  # seconds for which a command waits for the nodes
_LOOK_SECONDS = 0.1


class Site:
    def __init__(self, file: Path) -> None:
        self.config = load_controller(file)
        if not self.config.joining:
            raise InputError(
                f"{file}: machines cannot join this controller. Set `joining = true` under "
                "[controller] in its description, and run `pqm init` again"
            )
        self.behind: dict[str, str] = {}  # as `wait_for_nodes` last found
        self.folder = file.resolve().parent.parent
        self.file = Path(os.path.normpath(self.folder / self.members().description))
        if file.resolve().parent.name != CONTROLLER or not self.file.exists():
            raise InputError(
                f"{file}: this is a copy, or its description has moved. Name the "
                f"{CONTROLLER}/controller.toml in the folder that `pqm init` fills"
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Commands that change the folder take turns."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            self.config = load_controller(self.config.file)
            yield
        finally:
            os.close(descriptor)

    def members(self) -> Members:
        return read_members(self.config.file.parent / MEMBERS_FILE)

    def joined(self) -> set[str]:
        return set(read_admissions(self.config).valid(self.members()))

    def roster(self) -> Roster | None:
        """None while the controller does not run."""
        roster = read_roster(self.config)
        return roster if roster.is_current(time.time()) else None

    def description(self) -> Description:
        return load_description(self.file)

    def text(self) -> DescriptionText:
        self.description()  # its errors say more than the editor's
        return DescriptionText(read_as_toml(self.file))

    def save(self, text: DescriptionText, invitations: Mapping[str, Invitation]) -> list[str]:
        """Changes nothing unless the new description is sound. Returns what to tell."""
        content, draft = str(text).encode(), self.file.with_name(f".{self.file.name}.new")
        try:
            write_file(draft, content)
            description = replace(load_description(draft), file=self.file)
        except InputError as error:
            raise InputError(
                str(error).replace(str(draft), f"{self.file} would be wrong")
            ) from None
        finally:
            draft.unlink(missing_ok=True)
        notes = write_folder(description, self.folder, invitations=invitations)
        mode = stat.S_IMODE(self.file.stat().st_mode)
        write_file(self.file, content)
        self.file.chmod(mode)
        return notes

    def wait_for_controller(self, seconds: float = PATIENCE) -> bool:
        """Whether it has read the files as they are now."""
        wanted, deadline = self.members().digest, time.monotonic() + seconds
        while (roster := self.roster()) and time.monotonic() < deadline:
            if roster.loaded == wanted:
                return True
            time.sleep(_LOOK_SECONDS)
        return False

    def wait_for_nodes(self, given_up: Collection[str] = ()) -> dict[str, str]:
        """The joined nodes that still lack their files, each with the reason."""
        deadline, nodes, joined = time.monotonic() + PATIENCE, self.members().nodes, self.joined()
        if not self.wait_for_controller():
            raise InputError(
                "the files are written, but the controller has not read them. Check that it runs, "
                "and read its log"
            )
        while True:
            states, behind, hopeful = (self.roster() or Roster()).states, {}, False
            for name in sorted(joined):
                files, each = nodes[name].files, states.get(name, [])
                if refusing := next((state for state in each if state.refuses(files)), None):
                    behind[name] = f"it cannot use them: {refusing.error}"
                elif not each or any(state.digest != files.digest for state in each):
                    behind[name], hopeful = "it does not answer", hopeful or name not in given_up
            if not hopeful or time.monotonic() > deadline:
                self.behind = behind
                return behind
            time.sleep(_LOOK_SECONDS)
