# prefect automation create --from-file automations.yaml
- name: "braggdip: mark runs of a dead worker as crashed"
  trigger:
    type: event
    posture: Proactive
    after:
      # Leave out the first three on a work pool whose jobs may queue for over 90 s.
      - prefect.flow-run.Pending
      - prefect.flow-run.Submitting
      - prefect.flow-run.InfrastructurePending
      - prefect.flow-run.Running
      - prefect.flow-run.heartbeat
    expect: [prefect.flow-run.*]
    match:
      prefect.resource.id: prefect.flow-run.*
    match_related:
      prefect.resource.id: prefect.tag.braggdip
      prefect.resource.role: tag
    for_each: [prefect.resource.id]
    threshold: 1
    within: 90
  actions:
    - type: change-flow-run-state
      state: CRASHED
      message: Its worker stopped answering.

- name: "braggdip: alert for poor and failed scans of default"
  description: Replace its action with a webhook or a notification, and switch this on.
  enabled: false
  trigger:
    type: event
    posture: Reactive
    expect: [braggdip.result.poor-quality, braggdip.scan.failed, braggdip.sweep.failed]
    match:
      prefect.resource.id: braggdip.beamline.default
    threshold: 1
  actions:
    - type: do-nothing
