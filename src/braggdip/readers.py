"""What a facility needs to add a reader of its own. See docs/architecture.md."""

from braggdip.scans.counts import Block, BlockExposure
from braggdip.scans.readers import Reader
from braggdip.scans.recording import Recording

__all__ = ["Block", "BlockExposure", "Reader", "Recording"]
