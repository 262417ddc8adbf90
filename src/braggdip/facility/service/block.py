"""Put what `braggdip serve` was told into the Beamline block, and keep all else as it is."""

from pathlib import Path
from typing import Any

from prefect import get_client
from prefect.exceptions import ObjectNotFound
from pydantic import ValidationError

from braggdip.facility.beamline import Beamline
from braggdip.facility.service.flags import Flags
from braggdip.facility.service.results_site import results_address
from braggdip.flows.request import invalid_block
from braggdip.schemas import Settings


def update_beamline(name: str, flags: Flags, serves_results: bool) -> Beamline:
    """The UI saves a block unchecked. One that is not valid is left for the UI to correct, and
    until then the flags stand in for it."""
    settings = {key: value for key, value in flags.given.items() if key in Settings.model_fields}
    watch, results = flags.given["--watch"], flags.given["--results"]
    # With reports, for the overview to link to.
    fresh = {
        "data_folders": [watch],
        "results_folder": results,
        "settings": {"report": True} | settings,
    }
    if data := _stored(name):
        folders, defaults = data.get("data_folders") or [None], Settings().model_dump(mode="json")
        is_listed = any(one and Path(one).resolve() == Path(watch) for one in folders)
        if not is_listed and flags.decide("--watch", folders[0]) == watch:
            data["data_folders"] = [watch, *folders[1:]]
        data["results_folder"] = flags.decide("--results", data.get("results_folder"))
        kept = data["settings"] = data.get("settings") or {}
        for key in settings:
            kept[key] = flags.decide(key, kept.get(key, defaults[key]), defaults[key])
    data = data or fresh
    if data.get("results_url") in (None, "", results_address(name)):
        data["results_url"] = results_address(name) if serves_results else None
    try:
        block = Beamline.model_validate(data)
    except ValidationError as error:
        flags.say(f"Warning: {invalid_block(name, error)} Until then every run fails.")
        flags.put_off(["--watch", "--results", *settings])
        return Beamline.model_validate(fresh)
    block.save(name, overwrite=True)
    return block


def _stored(name: str) -> dict[str, Any] | None:
    with get_client(sync_client=True) as client:
        try:
            return client.read_block_document_by_name(name, Beamline.get_block_type_slug()).data
        except ObjectNotFound:
            return None
