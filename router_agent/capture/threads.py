"""The threads that read one capture: a machine's, or an interface's for the paths that share it."""

import logging
import threading
import time
from collections.abc import Callable

from router_agent.capture.base import (
    BOTH,
    LEADER_TICK,
    NO_FRAMES,
    TICK,
    CaptureSource,
    CaptureUnavailable,
    FrameReader,
    FrameSink,
    InterfaceDown,
    ReadResult,
)
from router_agent.capture.dispatch import Dispatcher
from router_agent.capture.path_recorder import PathRecorder
from router_agent.metrics import AgentMetrics

log = logging.getLogger(__name__)

_OVERRUN_REMEDY = "raise `ring`, or `workers` if a core is full, or set `payload = false`"


class Capture:
    """Only worker 0 sees markers. The others stay behind it, so none runs past a cut."""

    def __init__(
        self,
        source: CaptureSource,
        direction: str,
        metrics: AgentMetrics,
        failed: Callable[[Exception], None],
    ) -> None:
        self.source = source
        self._recorders: tuple[PathRecorder, ...] = ()
        self._network: FrameSink | None = None
        self._gathering = TICK
        self.settled = threading.Event()  # set once the source has been tried
        self._name = f"{source.name} ({direction})"
        self._failed = failed
        self._metrics = metrics
        self._frames = None if direction == BOTH else metrics.frames.labels(source.name, direction)
        self._up = metrics.capture_up.labels(source.name, direction)
        self._drops = metrics.ring_drops.labels(source.name, direction)
        self._stopping = threading.Event()
        self._progress = threading.Condition()
        self._leader_horizon = 0
        self._blind = True
        self._dispatchers: dict[int, tuple[tuple[PathRecorder, ...], Dispatcher]] = {}
        self._trouble: CaptureUnavailable | None = None
        self._thread = self._new_thread(self._run)

    def serve(self, recorders: tuple[PathRecorder, ...], network: FrameSink | None) -> None:
        """From the next reading on. The network takes every frame."""
        self._recorders, self._network = recorders, network
        times = [each.gathering for each in (*recorders, network) if each]
        self._gathering = max(min(times, default=0), TICK)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.source.close()

    def _new_thread(self, job: Callable[..., None], *arguments: object) -> threading.Thread:
        def guarded() -> None:
            try:
                job(*arguments)
            except Exception as error:  # an agent that has gone blind must not look alive
                self._failed(error)
                self.settled.set()

        return threading.Thread(target=guarded, name=self._name, daemon=True)

    def _run(self) -> None:
        complaint = ""
        while not self._stopping.is_set():
            try:
                readers = self.source.open()
                log.info("%s: capturing", self._name)
                complaint = ""
                self._read_all(readers)
            except CaptureUnavailable as trouble:
                self._blind = not isinstance(trouble, InterfaceDown)
                if complaint != str(trouble):
                    complaint = str(trouble)
                    log.warning("%s: %s; waiting for it", self._name, complaint)
                self._pass_blind_time()
                self.settled.set()
                self._stopping.wait(TICK)

    def _pass_blind_time(self) -> None:
        """Intervals still end while nothing is captured, and each says that it was interrupted."""
        now = time.monotonic_ns()
        for worker in range(self.source.workers):
            self._hand_over(
                worker, ReadResult(NO_FRAMES, now, blind_until=now, down=True, blind=self._blind)
            )

    def _read_all(self, readers: list[FrameReader]) -> None:
        self._pass_blind_time()
        self._trouble = None
        followers = [self._new_thread(self._follow, *each) for each in enumerate(readers)][1:]
        for follower in followers:
            follower.start()
        self._up.set(1)
        self.settled.set()
        try:
            self._lead(readers[0])
        finally:
            self._up.set(0)
            self._halt(CaptureUnavailable("the capture has stopped"))
            for follower in followers:
                follower.join()
            for reader in readers:
                reader.close()

    def _lead(self, reader: FrameReader) -> None:
        while not self._stopping.is_set():
            if self._trouble:
                raise self._trouble
            result = reader.read(LEADER_TICK if self.source.workers > 1 else self._gathering)
            self._hand_over(0, result)
            if self.source.workers > 1:
                with self._progress:
                    self._leader_horizon = result.horizon
                    self._progress.notify_all()

    def _follow(self, worker: int, reader: FrameReader) -> None:
        try:
            while self._await_leader((result := reader.read(self._gathering)).horizon):
                self._hand_over(worker, result)
        except CaptureUnavailable as trouble:
            self._halt(trouble)

    def _await_leader(self, horizon: int) -> bool:
        with self._progress:
            self._progress.wait_for(lambda: self._trouble or self._leader_horizon > horizon)
            return self._trouble is None

    def _halt(self, trouble: CaptureUnavailable) -> None:
        with self._progress:
            self._trouble = trouble
            self._progress.notify_all()

    def _hand_over(self, worker: int, result: ReadResult) -> None:
        if result.frames and self._frames:
            self._frames.inc(len(result.frames))
        if result.dropped:
            self._drops.inc(result.dropped)
            remedy = result.remedy or _OVERRUN_REMEDY
            self._metrics.complain(
                self._name, "the capture ring lost %d frames: %s", result.dropped, remedy
            )
        if network := self._network:
            network.read(worker, result)
        recorders = self._recorders
        served, dispatcher = self._dispatchers.get(worker, (None, None))
        if dispatcher is None or (served is not recorders and served != recorders):
            if dispatcher:
                dispatcher.flush()
            dispatcher = Dispatcher(recorders, worker)
            self._dispatchers[worker] = recorders, dispatcher
        dispatcher.hand_over(result)
