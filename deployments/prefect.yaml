# The deployments of one beamline, on a process work pool. See docs/production.md.
# For another beamline, replace each `default` with the name of its Beamline block.
name: braggdip

# braggdip is installed on the workers, so there is no code to fetch.
pull: []

definitions:
  work_pool: &work_pool
    name: braggdip
  tags: &tags ["braggdip", "beamline:default"]

deployments:
  - name: default
    entrypoint: braggdip.flows.scan.process_scan
    work_pool: *work_pool
    tags: *tags
    parameters:
      beamline: default
    triggers:
      - name: "braggdip: process each finished scan of default"
        type: event
        expect: [braggdip.scan.finished]
        match:
          prefect.resource.id: braggdip.beamline.default
        parameters:
          scan: "{{ (event.payload.get('path') or '(no path)') | string }}"
          results: "{{ (event.payload.get('results') or '.') | string }}"
          wait_seconds: 900

  - name: default
    entrypoint: braggdip.flows.follow.follow_scan
    work_pool: *work_pool
    tags: *tags
    parameters:
      beamline: default
    # A follower keeps its slot for hours, so leave the worker some for finished scans.
    concurrency_limit: 2
    triggers:
      - name: "braggdip: follow each started scan of default"
        type: event
        expect: [braggdip.scan.started]
        match:
          prefect.resource.id: braggdip.beamline.default
        parameters:
          scan: "{{ (event.payload.get('path') or '(no path)') | string }}"
          results: "{{ (event.payload.get('results') or '.') | string }}"
          idle_seconds: "{{ event.payload.get('idle_seconds') | float(none) }}"
          precision_deg: "{{ event.payload.get('precision_deg') | float(none) }}"
          explained: "{{ event.payload.get('explained') | float(none) }}"

  - name: default
    entrypoint: braggdip.flows.batch.process_batch
    work_pool: *work_pool
    tags: *tags
    parameters:
      beamline: default

  - name: default
    entrypoint: braggdip.flows.batch.reprocess
    work_pool: *work_pool
    tags: *tags
    parameters:
      beamline: default
    concurrency_limit: 1
    schedules:
      - cron: "0 3 * * *"

  - name: default
    entrypoint: braggdip.flows.calibration.calibrate
    work_pool: *work_pool
    tags: *tags
    parameters:
      beamline: default

  # Without the beamline's tag, so that its own crash does not start it again.
  - name: default
    entrypoint: braggdip.flows.recovery.recover
    work_pool: *work_pool
    tags: ["braggdip"]
    parameters:
      beamline: default
    concurrency_limit: 1
    triggers:
      - name: "braggdip: resubmit each crashed run of default"
        type: event
        expect: [prefect.flow-run.Crashed]
        match_related:
          prefect.resource.id: prefect.tag.beamline:default
          prefect.resource.role: tag
