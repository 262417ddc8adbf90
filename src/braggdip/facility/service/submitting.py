"""Start the runs that no event asked for: what the watcher sees, and what a stop left undone."""

import contextlib
import os
from datetime import UTC, datetime
from pathlib import Path

from prefect import get_client
from prefect.deployments import run_deployment

from braggdip._helpers.errors import InputError
from braggdip.facility.archive.watcher import Watcher
from braggdip.facility.beamline import Beamline
from braggdip.facility.events import OUR_TAG, SCAN_FINISHED, SCAN_STARTED, path_meant
from braggdip.facility.service.notify import notify
from braggdip.flows.follow import follow_scan
from braggdip.flows.recovery import SERVICE_DIED, UNDER_WAY, mark_dead, resubmit_crashed, runs_in
from braggdip.flows.request import configuration_of, load_beamline
from braggdip.schemas import Settings


def catch_up(beamline: str, owns_server: bool) -> None:
    """Settle what the last start left under way, and sweep unless sweeps are paused."""
    mark_dead(runs_in(UNDER_WAY, beamline), SERVICE_DIED)
    if owns_server:
        mark_dead(runs_in(UNDER_WAY, tags={"all_": [OUR_TAG]}, deployment_id={"is_null_": True}))
    resubmit_crashed(beamline)
    with get_client(sync_client=True) as client:
        sweep = client.read_deployment_by_name(f"reprocess/{beamline}")
    if sweep.paused or not any(schedule.active for schedule in sweep.schedules):
        return
    due = runs_in(
        ["SCHEDULED"],
        deployment_id={"any_": [sweep.id]},
        expected_start_time={"before_": datetime.now(UTC)},
    )
    if not any(run.auto_scheduled or run.parameters == sweep.parameters for run in due):
        run_deployment(sweep.id, timeout=0)


class Lookout:
    """Announces what the watcher sees, and keeps that watcher in step with the block."""

    def __init__(self, beamline: str, block: Beamline, wish: Path, settle_seconds: float) -> None:
        """It watches `wish` for as long as that lies under the block's folders."""
        self._beamline, self._wish, self._block = beamline, wish, block
        self._watcher = self._new_watcher(settle_seconds)

    @property
    def folder(self) -> Path:
        folders = self._block.data_folders
        is_listed = any(self._wish.is_relative_to(folder.resolve()) for folder in folders)
        return self._wish if is_listed else folders[0]

    def announce(self) -> None:
        self._follow_the_block()
        watcher = self._watcher
        started, finished = watcher.look()
        # A follower that an event has started may not have claimed its scan yet.
        followed = _followed_scans(watcher.folder, self._beamline) if started or finished else set()
        for scan in (*started, *finished):
            if scan not in followed:
                notify(scan, self._beamline, SCAN_STARTED if scan in started else SCAN_FINISHED)
            watcher.mark_announced(scan, is_followed=scan in followed or scan in started)

    def _follow_the_block(self) -> None:
        with contextlib.suppress(InputError):  # each run says so, and the last valid one serves
            if (block := load_beamline(self._beamline)).model_dump() != self._block.model_dump():
                self._block = block
                if self.folder == self._watcher.folder:
                    self._watcher.adopt(*self._terms())
                else:
                    self._watcher = self._new_watcher(self._watcher.settle_seconds)

    def _new_watcher(self, settle_seconds: float) -> Watcher:
        results, settings, idle = self._terms()
        return Watcher(self.folder, results, settings, settle_seconds, idle)

    def _terms(self) -> tuple[Path, Settings, float | None]:
        block = self._block
        settings = configuration_of(block, self._beamline).settings
        return block.results_folder, settings, block.idle_seconds if block.follow else None


def _followed_scans(data: Path, beamline: str) -> set[Path]:
    with get_client(sync_client=True) as client:
        following = client.read_deployment_by_name(f"{follow_scan.name}/{beamline}")
    runs = runs_in(["SCHEDULED", *UNDER_WAY], deployment_id={"any_": [following.id]})
    names = (str(run.parameters.get("scan")).replace("\0", "") for run in runs)
    return {Path(os.path.realpath(data / path_meant(Path(name)))) for name in names}
