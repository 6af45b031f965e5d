# Alert rules for pqm. Add this file to rule_files in prometheus.yml.
#
# Every controller reports every path, so the rules on paths take the max over controllers.
groups:
  - name: pqm-paths
    rules:
      # Incidents do not flap, so these three need no "for". An incident on several paths gives an
      # alert for each: group them by "incident" in Alertmanager.
      - alert: PqmLinkFaulty
        expr: max by (path, from, to, incident) (pqm_incident_open{kind!~"source-silent|agent-silent"}) == 1
          unless on (incident) pqm_incident_silenced
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.from }} → {{ $labels.to }} is faulty on path {{ $labels.path }}"
          description: "See /incidents/{{ $labels.incident }} on the pqm dashboard."

      - alert: PqmSourceSilent
        expr: max by (path, from, incident) (pqm_incident_open{kind="source-silent"}) == 1
          unless on (incident) pqm_incident_silenced
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.from }} stopped reporting on path {{ $labels.path }}"
          description: "The path is not being measured. Run pqm-agent doctor on {{ $labels.from }}."

      - alert: PqmAgentSilent
        expr: max by (from, incident) (pqm_incident_open{kind="agent-silent"}) == 1
          unless on (incident) pqm_incident_silenced
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.from }} gives no usable reports"
          description: "No link is blamed. Run pqm-agent doctor on {{ $labels.from }}."

      # The share of scrapes that found the path unjudged, so an ok now and then does not reset it.
      - alert: PqmPathNotJudged
        expr: sum by (path) (count_over_time(pqm_path_status{status=~"inconclusive|waiting|stale"}[15m]))
          / sum by (path) (count_over_time(pqm_path_status[15m])) > 0.25
          unless on (path) pqm_incident_open
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a quarter of path {{ $labels.path }}'s intervals are not judged"
          description: "Its page on the pqm dashboard gives the reason."

      # Reports that are lost for good never come, so it ends a day after the newest gap.
      - alert: PqmReportsMissing
        expr: max by (path) (pqm_path_missing_reports) > 0
          and on (path) time() - pqm_path_last_gap_timestamp_seconds < 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reports of path {{ $labels.path }} are missing, though later ones came"
          description: "The broker withholds them, or the source's spool was full."

  - name: pqm-network
    rules:
      - alert: PqmNetworkFault
        expr: max by (place, incident) (pqm_network_incident_open{kind!~"source-silent|agent-silent"}) == 1
          unless on (incident) pqm_incident_silenced
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.place }} is faulty"
          description: "See /incidents/{{ $labels.incident }} on the pqm dashboard."

      # A network is also stale while its verdicts cannot be stored, but then no incident opens.
      - alert: PqmNetworkSilent
        expr: max(pqm_network_status{status="stale"}) == 1
          and on () (pqm_network_incident_open{kind="source-silent"} or max(pqm_broker_connected) == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of the network reports"
          description: "Nothing is being measured. Check the broker, and the agents' way to it."

      - alert: PqmNodeSilent
        expr: max by (place, incident) (pqm_network_incident_open{kind="agent-silent"}) == 1
          unless on (incident) pqm_incident_silenced
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.place }} gives no usable reports"
          description: "Its wires are not being measured. Run pqm-agent doctor there."

      - alert: PqmInterfaceUnlisted
        expr: max by (node, interface) (pqm_node_unlisted_interface) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} forwards traffic through {{ $labels.interface }}, which is not described"
          description: "Add it to a link, or to the node's edges."

      - alert: PqmNetworkNotJudged
        expr: sum(count_over_time(pqm_network_status{status=~"inconclusive|waiting"}[15m]))
          / sum(count_over_time(pqm_network_status[15m])) > 0.25
          unless on () pqm_network_incident_open
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Part of the network is not judged in over a quarter of the intervals"
          description: "The map on the pqm dashboard gives the place and the reason."

  - name: pqm-controllers
    rules:
      - alert: PqmControllerAbsent
        expr: absent(pqm_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No pqm controller answers Prometheus"
          description: "No other pqm alert can fire until one does."

      - alert: PqmBrokerUnreachable
        expr: pqm_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the MQTT broker"
          description: "Sources keep their reports on disk meanwhile."

      - alert: PqmDatabaseUnreachable
        expr: pqm_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its database"
          description: "Sources keep their reports on disk meanwhile."

      - alert: PqmVerdictsNotStored
        expr: max(pqm_paths{status="stale"}) > 0 and sum(increase(pqm_verdicts_total[5m])) == 0
          or (max(pqm_network_status{status="stale"}) == 1 and sum(increase(pqm_network_verdicts_total[5m])) == 0
          unless on () (pqm_network_incident_open{kind="source-silent"} or max(pqm_broker_connected) == 0))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No controller has stored a verdict for five minutes"
          description: "Check the controllers' logs, and the free space of the database's disk."

      - alert: PqmReportsRefused
        expr: sum by (reason) (increase(pqm_reports_refused_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reports keep being refused: {{ $labels.reason }}"
          description: "A key file is out of date, or someone else publishes to the broker."

      - alert: PqmConfigRefused
        expr: pqm_config_ok == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and runs on the old one"
          description: "Run pqm check on the file."

      - alert: PqmWebhookFailing
        expr: max(pqm_webhook_pending) > 0 and sum(increase(pqm_webhook_attempts_total{result="ok"}[5m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The webhook does not accept pqm's notices"
          description: "The controller's log gives the cause."

      - alert: PqmNoticesFailing
        expr: max by (destination) (pqm_notices_pending{destination!="webhook"}) > 0
          unless sum by (destination) (increase(pqm_notice_attempts_total{result="ok"}[5m])) > 0
          or sum by (destination) (increase(pqm_notice_attempts_total{result="refused"}[1h])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} does not accept pqm's notices"
          description: "The controller's log gives the cause. Try pqm-controller test-notice."
