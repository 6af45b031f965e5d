# For `promtool test rules`.
rule_files: [../../deploy/prometheus-alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy network raises nothing
    interval: 1m
    input_series:
      - {series: 'pqm_build_info{instance="c1"}', values: 1x40}
      - {series: 'pqm_broker_connected{instance="c1"}', values: 1x10 0 1x30}
      - {series: 'pqm_database_up{instance="c1"}', values: 1x40}
      - {series: 'pqm_config_ok{instance="c1"}', values: 1x40}
      - {series: 'pqm_paths{status="stale"}', values: 0x40}
      - {series: 'pqm_path_status{path="west",status="ok"}', values: 1x10 stale _ 1x30}
      - {series: 'pqm_path_status{path="west",status="inconclusive"}', values: _x11 1 1 stale}
      - {series: 'pqm_verdicts_total{status="ok"}', values: 0+6x40}
      - {series: 'pqm_reports_refused_total{reason="forged"}', values: 1x5 2x35}
      - {series: 'pqm_webhook_pending', values: 0x40}
      - {series: 'pqm_webhook_attempts_total{result="ok"}', values: 0x40}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[40m])', eval_time: 40m, exp_samples: []}

  - name: two controllers give one alert, which ends with the incident
    interval: 1m
    input_series:
      - {series: 'pqm_incident_open{instance="c1",path="west",from="b",to="c",incident="7",kind="drop"}', values: 1 1 stale}
      - {series: 'pqm_incident_open{instance="c2",path="west",from="b",to="c",incident="7",kind="drop"}', values: 1 1 stale}
    alert_rule_test:
      - alertname: PqmLinkFaulty
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, path: west, from: b, to: c, incident: "7"}
            exp_annotations:
              summary: b → c is faulty on path west
              description: See /incidents/7 on the pqm dashboard.
      - {alertname: PqmLinkFaulty, eval_time: 2m, exp_alerts: []}
      - {alertname: PqmSourceSilent, eval_time: 1m, exp_alerts: []}

  - name: a silent source is one alert, and a path that never reported is another
    interval: 1m
    input_series:
      - {series: 'pqm_build_info', values: 1x20}
      - {series: 'pqm_incident_open{path="west",from="a",incident="8",kind="source-silent"}', values: 1x20}
      - {series: 'pqm_path_status{path="west",status="stale"}', values: 1x20}
      - {series: 'pqm_path_status{path="east",status="waiting"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, path) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="PqmSourceSilent",path="west"}', value: 1}
          - {labels: '{alertname="PqmPathNotJudged",path="east"}', value: 1}

  - name: an ok now and then does not reset the alert on unjudged intervals
    interval: 1m
    input_series:
      - {series: 'pqm_path_status{path="west",status="inconclusive"}', values: 1x4 stale 1x4 stale 1x4 stale 1x4}
      - {series: 'pqm_path_status{path="west",status="ok"}', values: _x5 1 stale _x4 1 stale _x4 1 stale}
    promql_expr_test:
      - expr: count by (path) (ALERTS{alertstate="firing",alertname="PqmPathNotJudged"})
        eval_time: 17m
        exp_samples: [{labels: '{path="west"}', value: 1}]

  - name: a silent agent is one alert that blames no link, and a gap alerts for a day
    interval: 1m
    input_series:
      - {series: 'pqm_build_info', values: 1x20}
      - {series: 'pqm_incident_open{path="west",from="b",incident="9",kind="agent-silent"}', values: 1x20}
      - {series: 'pqm_incident_open{path="east",from="b",incident="9",kind="agent-silent"}', values: 1x20}
      - {series: 'pqm_path_missing_reports{path="west"}', values: 3x20}
      - {series: 'pqm_path_last_gap_timestamp_seconds{path="west"}', values: 0x20}
      - {series: 'pqm_path_missing_reports{path="old"}', values: 3x20}
      - {series: 'pqm_path_last_gap_timestamp_seconds{path="old"}', values: -90000x20}
    promql_expr_test:
      - expr: count by (alertname, path) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="PqmAgentSilent"}', value: 1}
          - {labels: '{alertname="PqmReportsMissing",path="west"}', value: 1}

  - name: each trouble of a controller raises its alert
    interval: 1m
    input_series:
      - {series: 'pqm_build_info{instance="c1"}', values: 1x20}
      - {series: 'pqm_broker_connected{instance="c1"}', values: 0x20}
      - {series: 'pqm_database_up{instance="c1"}', values: 0x20}
      - {series: 'pqm_config_ok{instance="c1"}', values: 0x20}
      - {series: 'pqm_paths{status="stale"}', values: 3x20}
      - {series: 'pqm_verdicts_total{status="ok"}', values: 50x20}
      - {series: 'pqm_reports_refused_total{reason="forged"}', values: 0+6x20}
      - {series: 'pqm_webhook_pending', values: 2x20}
      - {series: 'pqm_webhook_attempts_total{result="ok"}', values: 4x20}
      - {series: 'pqm_notices_pending{destination="chat"}', values: 2x20}
      - {series: 'pqm_notice_attempts_total{destination="oncall",result="refused"}', values: 0 1x19}
      - {series: 'pqm_incident_open{path="p",from="a",to="b",incident="1",kind="drop"}', values: 1x20}
      - {series: 'pqm_incident_silenced{incident="1"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="PqmBrokerUnreachable"}', value: 1}
          - {labels: '{alertname="PqmDatabaseUnreachable"}', value: 1}
          - {labels: '{alertname="PqmConfigRefused"}', value: 1}
          - {labels: '{alertname="PqmVerdictsNotStored"}', value: 1}
          - {labels: '{alertname="PqmReportsRefused"}', value: 1}
          - {labels: '{alertname="PqmWebhookFailing"}', value: 1}
          - {labels: '{alertname="PqmNoticesFailing"}', value: 2}

  - name: a network on a full disk blames the storage
    interval: 1m
    input_series:
      - {series: 'pqm_build_info{instance="c1"}', values: 1x20}
      - {series: 'pqm_broker_connected{instance="c1"}', values: 1x20}
      - {series: 'pqm_paths{status="stale"}', values: 0x20}
      - {series: 'pqm_verdicts_total{status="ok"}', values: 0x20}
      - {series: 'pqm_network_status{status="stale"}', values: 1x20}
      - {series: 'pqm_network_verdicts_total{status="ok"}', values: 50x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="PqmVerdictsNotStored"}', value: 1}]

  - name: a network that nobody hears does not
    interval: 1m
    input_series:
      - {series: 'pqm_build_info{instance="c1"}', values: 1x20}
      - {series: 'pqm_broker_connected{instance="c1"}', values: 1x20}
      - {series: 'pqm_paths{status="stale"}', values: 0x20}
      - {series: 'pqm_verdicts_total{status="ok"}', values: 0x20}
      - {series: 'pqm_network_status{status="stale"}', values: 1x20}
      - {series: 'pqm_network_verdicts_total{status="ok"}', values: 50x20}
      - {series: 'pqm_network_incident_open{incident="1",place="network",kind="source-silent"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="PqmNetworkSilent"}', value: 1}]

  - name: no controller at all
    interval: 1m
    input_series:
      - {series: 'pqm_build_info{instance="c1"}', values: 1 1 stale}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="PqmControllerAbsent"}', value: 1}]
