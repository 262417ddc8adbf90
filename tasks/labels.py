"""The current flow run, and its tags."""

from prefect import get_client
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext


def current_run() -> FlowRun:
    context = FlowRunContext.get()
    assert context
    assert context.flow_run
    return context.flow_run


def add_tags(*tags: str, replacing: str | None = None) -> None:
    """Without those that start with `replacing`, which an earlier attempt may have left."""
    run = current_run()
    kept = {tag for tag in run.tags if not (replacing and tag.startswith(replacing))}
    if (wanted := sorted({*kept, *tags})) != sorted(run.tags):
        run.tags = wanted
        with get_client(sync_client=True) as client:
            client.update_flow_run(run.id, tags=wanted)
