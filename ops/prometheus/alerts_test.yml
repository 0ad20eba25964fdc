# promtool test rules alerts_test.yml
# An entry without exp_alerts says that the alert is quiet. The agent has two nodes, and must alert once.
# "runbook_url" is empty in the tests that have no daemon which is up.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: the deadline is at 7 h, and the deposit comes at 2 h
    interval: 1m
    input_series:
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-registry", tld="example", destination="escrow", instance="a"}'
        values: 25200x120 111600x20
    alert_rule_test:
      - {eval_time: 55m, alertname: RdexferDeadlineNear}
      - eval_time: 70m
        alertname: RdexferDeadlineNear
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, tld: example, destination: escrow, severity: warning}
            exp_annotations:
              summary: example to escrow has no good deposit, and under six hours to its deadline
              runbook: docs/runbook.md#rdexferdeadlinenear
              runbook_url: ''
      - {eval_time: 125m, alertname: RdexferDeadlineNear}

  - name: a deadline that has passed is not near
    interval: 1m
    input_series:
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-registry", tld="example", destination="escrow", instance="a"}'
        values: 600x30
    alert_rule_test:
      - {eval_time: 20m, alertname: RdexferDeadlineNear}

  - name: a DIFF comes at 90 min on the day of a FULL, and the FULL at 2 h
    interval: 1m
    input_series:
      - series: 'rdexfer_full_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: 25200x120 630000x20
      - series: 'rdexfer_full_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: 25200x120 630000x20
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: 25200x90 111600x50
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: 25200x90 111600x50
    alert_rule_test:
      - {eval_time: 55m, alertname: RdexferFullDeadlineNear}
      - {eval_time: 80m, alertname: RdexferFullDeadlineNear}
      - eval_time: 100m
        alertname: RdexferFullDeadlineNear
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: example has no good FULL, and under six hours to its deadline
              runbook: docs/runbook.md#rdexferfulldeadlinenear
              runbook_url: ''
      - {eval_time: 125m, alertname: RdexferFullDeadlineNear}

  - name: the deposit deadline passes at 10 min, and is met at 20
    interval: 1m
    input_series:
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: 600x20 87000x10
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: 600x20 87000x10
    alert_rule_test:
      - {eval_time: 9m, alertname: RdexferDepositMissed}
      - eval_time: 15m
        alertname: RdexferDepositMissed
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: critical}
            exp_annotations:
              summary: example has missed a deposit
              runbook: docs/runbook.md#rdexferdepositmissed
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferDepositMissed}

  - name: the full deadline passes at 10 min, and is met at 20
    interval: 1m
    input_series:
      - series: 'rdexfer_full_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: 600x20 87000x10
      - series: 'rdexfer_full_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: 600x20 87000x10
    alert_rule_test:
      - {eval_time: 9m, alertname: RdexferFullMissed}
      - eval_time: 15m
        alertname: RdexferFullMissed
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: critical}
            exp_annotations:
              summary: example has missed a FULL
              runbook: docs/runbook.md#rdexferfullmissed
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferFullMissed}

  - name: the thin file's deadline passes at 10 min, and is met at 20
    interval: 1m
    input_series:
      - series: 'rdexfer_thin_deadline_timestamp_seconds{job="rdexfer-registry", tld="example", destination="icann", instance="a"}'
        values: 600x20 605400x10
    alert_rule_test:
      - {eval_time: 9m, alertname: RdexferThinFileMissed}
      - eval_time: 15m
        alertname: RdexferThinFileMissed
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, tld: example, destination: icann, severity: critical}
            exp_annotations:
              summary: example to icann has missed its weekly thin file
              runbook: docs/runbook.md#rdexferthinfilemissed
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferThinFileMissed}

  - name: the receipt deadline passes at 10 min, and is met at 20
    interval: 1m
    input_series:
      - series: 'rdexfer_receipt_deadline_timestamp_seconds{job="rdexfer-registry", tld="example", destination="escrow", instance="a"}'
        values: 600x20 87000x10
    alert_rule_test:
      - {eval_time: 9m, alertname: RdexferReceiptOverdue}
      - eval_time: 15m
        alertname: RdexferReceiptOverdue
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, tld: example, destination: escrow, severity: warning}
            exp_annotations:
              summary: A deposit of example to escrow has no verdict yet
              runbook: docs/runbook.md#rdexferreceiptoverdue
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferReceiptOverdue}

  - name: nothing is due
    interval: 1m
    input_series:
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: Inf Inf Inf
      - series: 'rdexfer_deposit_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: Inf Inf Inf
    alert_rule_test:
      - {eval_time: 2m, alertname: RdexferDepositMissed}

  - name: a deposit is invalid, and then made good
    interval: 1m
    input_series:
      - series: 'rdexfer_faulty_deposits{job="rdexfer-registry", tld="example", destination="escrow", state="invalid", instance="a"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferExportInvalid}
      - eval_time: 8m
        alertname: RdexferExportInvalid
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, tld: example, destination: escrow, state: invalid, severity: critical}
            exp_annotations:
              summary: An export of example to escrow failed verification and is held back
              runbook: docs/runbook.md#rdexferexportinvalid
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferExportInvalid}

  - name: a deposit is rejected, and then made good
    interval: 1m
    input_series:
      - series: 'rdexfer_faulty_deposits{job="rdexfer-agent", tld="example", state="rejected", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_faulty_deposits{job="rdexfer-agent", tld="example", state="rejected", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDepositRejected}
      - eval_time: 8m
        alertname: RdexferDepositRejected
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, state: rejected, severity: critical}
            exp_annotations:
              summary: A deposit of example is rejected
              runbook: docs/runbook.md#rdexferdepositrejected
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferDepositRejected}

  - name: a deposit is held, and then made good
    interval: 1m
    input_series:
      - series: 'rdexfer_faulty_deposits{job="rdexfer-agent", tld="example", state="held", instance="a"}'
        values: 0x4 1x69 0x10
      - series: 'rdexfer_faulty_deposits{job="rdexfer-agent", tld="example", state="held", instance="b"}'
        values: 0x4 1x69 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferChainGap}
      - {eval_time: 63m, alertname: RdexferChainGap}
      - eval_time: 68m
        alertname: RdexferChainGap
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, state: held, severity: warning}
            exp_annotations:
              summary: A deposit of example waits for its base
              runbook: docs/runbook.md#rdexferchaingap
              runbook_url: ''
      - {eval_time: 80m, alertname: RdexferChainGap}

  - name: an incident of kind export opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-registry", kind="export", instance="a"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferExportUnusable}
      - eval_time: 8m
        alertname: RdexferExportUnusable
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, kind: export, severity: warning}
            exp_annotations:
              summary: A file in the export folder cannot become a deposit
              runbook: docs/runbook.md#rdexferexportunusable
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferExportUnusable}

  - name: an incident of kind upload opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-registry", tld="example", kind="upload", instance="a"}'
        values: 0x4 1x24 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferUploadFailing}
      - {eval_time: 18m, alertname: RdexferUploadFailing}
      - eval_time: 23m
        alertname: RdexferUploadFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, tld: example, kind: upload, severity: critical}
            exp_annotations:
              summary: Uploads keep failing for example
              runbook: docs/runbook.md#rdexferuploadfailing
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferUploadFailing}

  - name: an incident of kind incomplete opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="incomplete", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="incomplete", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferUploadIncomplete}
      - eval_time: 8m
        alertname: RdexferUploadIncomplete
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: incomplete, severity: warning}
            exp_annotations:
              summary: An upload for example is missing a piece or a signature
              runbook: docs/runbook.md#rdexferuploadincomplete
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferUploadIncomplete}

  - name: an incident of kind refused opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="refused", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="refused", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferUploadRefused}
      - eval_time: 8m
        alertname: RdexferUploadRefused
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: refused, severity: warning}
            exp_annotations:
              summary: An upload for example is unauthenticated, misnamed or not permitted
              runbook: docs/runbook.md#rdexferuploadrefused
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferUploadRefused}

  - name: an incident of kind conflict opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="conflict", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="conflict", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferUploadConflict}
      - eval_time: 8m
        alertname: RdexferUploadConflict
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: conflict, severity: warning}
            exp_annotations:
              summary: An upload for example has other contents under a revision that is taken
              runbook: docs/runbook.md#rdexferuploadconflict
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferUploadConflict}

  - name: a TLD nears the release conditions, and puts its failures right
    interval: 1m
    input_series:
      - series: 'rdexfer_release_warning{job="rdexfer-agent", tld="example", instance="a"}'
        values: 0x4 2x9 1x10
      - series: 'rdexfer_release_warning{job="rdexfer-agent", tld="example", instance="b"}'
        values: 0x4 2x9 1x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferReleaseNear}
      - eval_time: 8m
        alertname: RdexferReleaseNear
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: example nears the conditions for a release of its deposits
              runbook: docs/runbook.md#rdexferreleasenear
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferReleaseNear}

  - name: the domains of a TLD fall, and come back
    interval: 1m
    input_series:
      - series: 'rdexfer_domain_shortfall{job="rdexfer-agent", tld="example", instance="a"}'
        values: 0x4 500x9 0x10
      - series: 'rdexfer_domain_shortfall{job="rdexfer-agent", tld="example", instance="b"}'
        values: 0x4 500x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDomainsFell}
      - eval_time: 8m
        alertname: RdexferDomainsFell
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: example has far fewer domains than in an earlier deposit
              runbook: docs/runbook.md#rdexferdomainsfell
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferDomainsFell}

  - name: an incident of kind icann opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="icann", instance="a"}'
        values: 0x4 1x39 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="icann", instance="b"}'
        values: 0x4 1x39 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferIcannFailing}
      - {eval_time: 33m, alertname: RdexferIcannFailing}
      - eval_time: 38m
        alertname: RdexferIcannFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: icann, severity: warning}
            exp_annotations:
              summary: Reporting to ICANN keeps failing for example
              runbook: docs/runbook.md#rdexfericannfailing
              runbook_url: ''
      - {eval_time: 50m, alertname: RdexferIcannFailing}

  - name: an incident of kind mail opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="mail", instance="a"}'
        values: 0x4 1x39 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="mail", instance="b"}'
        values: 0x4 1x39 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferMailFailing}
      - {eval_time: 33m, alertname: RdexferMailFailing}
      - eval_time: 38m
        alertname: RdexferMailFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: mail, severity: warning}
            exp_annotations:
              summary: Mail to a depositor keeps failing for example
              runbook: docs/runbook.md#rdexfermailfailing
              runbook_url: ''
      - {eval_time: 50m, alertname: RdexferMailFailing}

  - name: an incident of kind scrub opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="scrub", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="scrub", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferScrubFailed}
      - eval_time: 8m
        alertname: RdexferScrubFailed
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: scrub, severity: critical}
            exp_annotations:
              summary: An archived deposit for example is damaged or cannot be opened
              runbook: docs/runbook.md#rdexferscrubfailed
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferScrubFailed}

  - name: an incident of kind process opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="process", instance="a"}'
        values: 0x4 1x24 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="process", instance="b"}'
        values: 0x4 1x24 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferWorkFailing}
      - {eval_time: 18m, alertname: RdexferWorkFailing}
      - eval_time: 23m
        alertname: RdexferWorkFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: process, severity: critical}
            exp_annotations:
              summary: The process step keeps failing for example
              runbook: docs/runbook.md#rdexferworkfailing
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferWorkFailing}

  - name: an incident of kind scan opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-registry", kind="scan", instance="a"}'
        values: 0x4 1x24 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferWorkFailing}
      - {eval_time: 18m, alertname: RdexferWorkFailing}
      - eval_time: 23m
        alertname: RdexferWorkFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, kind: scan, severity: critical}
            exp_annotations:
              summary: The scan step keeps failing
              runbook: docs/runbook.md#rdexferworkfailing
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferWorkFailing}

  - name: an incident of kind receipt opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-registry", kind="receipt", instance="a"}'
        values: 0x4 1x24 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferWorkFailing}
      - {eval_time: 18m, alertname: RdexferWorkFailing}
      - eval_time: 23m
        alertname: RdexferWorkFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, kind: receipt, severity: critical}
            exp_annotations:
              summary: The receipt step keeps failing
              runbook: docs/runbook.md#rdexferworkfailing
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferWorkFailing}

  - name: an incident of kind upkeep opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-registry", kind="upkeep", instance="a"}'
        values: 0x4 1x24 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferWorkFailing}
      - {eval_time: 18m, alertname: RdexferWorkFailing}
      - eval_time: 23m
        alertname: RdexferWorkFailing
        exp_alerts:
          - exp_labels: {job: rdexfer-registry, kind: upkeep, severity: critical}
            exp_annotations:
              summary: The upkeep step keeps failing
              runbook: docs/runbook.md#rdexferworkfailing
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferWorkFailing}

  - name: a key comes within 30 days of its end, and is extended
    interval: 1m
    input_series:
      - series: 'rdexfer_key_expiry_timestamp_seconds{job="rdexfer-agent", fingerprint="AB12", owner="acme", use="signing", instance="a"}'
        values: 2592600x20 99999999x10
      - series: 'rdexfer_key_expiry_timestamp_seconds{job="rdexfer-agent", fingerprint="AB12", owner="acme", use="signing", instance="b"}'
        values: 2592600x20 99999999x10
    alert_rule_test:
      - {eval_time: 5m, alertname: RdexferKeyExpiring}
      - eval_time: 15m
        alertname: RdexferKeyExpiring
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, fingerprint: AB12, owner: acme, use: signing, severity: warning}
            exp_annotations:
              summary: The signing key of acme expires within 30 days
              runbook: docs/runbook.md#rdexferkeyexpiring
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferKeyExpiring}

  - name: one node lacks a key for a while
    interval: 1m
    input_series:
      - series: 'rdexfer_key_expiry_timestamp_seconds{job="rdexfer-agent", fingerprint="AB12", owner="acme", use="signing", instance="a"}'
        values: 99999999x40
      - series: 'rdexfer_key_expiry_timestamp_seconds{job="rdexfer-agent", fingerprint="AB12", owner="acme", use="signing", instance="b"}'
        values: 99999999x4 0x14 99999999x20
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferKeyUnusable}
      - {eval_time: 7m, alertname: RdexferKeyUnusable}
      - eval_time: 15m
        alertname: RdexferKeyUnusable
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, fingerprint: AB12, owner: acme, use: signing, severity: critical}
            exp_annotations:
              summary: The signing key of acme is expired, revoked or absent
              runbook: docs/runbook.md#rdexferkeyunusable
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferKeyUnusable}

  - name: a disk fills, and room is made
    interval: 1m
    input_series:
      - series: 'rdexfer_disk_free_bytes{job="rdexfer-agent", instance="a", path="/srv"}'
        values: 11x4 9x24 50x10
      - series: 'rdexfer_disk_size_bytes{job="rdexfer-agent", instance="a", path="/srv"}'
        values: 100x40
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDiskLow}
      - {eval_time: 15m, alertname: RdexferDiskLow}
      - eval_time: 25m
        alertname: RdexferDiskLow
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, instance: a, path: /srv, severity: warning}
            exp_annotations:
              summary: Under 10% is free for /srv on a
              runbook: docs/runbook.md#rdexferdisklow
              runbook_url: ''
      - {eval_time: 35m, alertname: RdexferDiskLow}

  - name: rdexfer_ledger_up is 0 on one node of two
    interval: 1m
    input_series:
      - series: 'rdexfer_ledger_up{job="rdexfer-agent", instance="a"}'
        values: 1x4 0x14 1x10
      - series: 'rdexfer_ledger_up{job="rdexfer-agent", instance="b"}'
        values: 1x30
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferLedgerUnreachable}
      - {eval_time: 7m, alertname: RdexferLedgerUnreachable}
      - eval_time: 15m
        alertname: RdexferLedgerUnreachable
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot read its ledger
              runbook: docs/runbook.md#rdexferledgerunreachable
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferLedgerUnreachable}

  - name: rdexfer_healthy is 0 on one node of two
    interval: 1m
    input_series:
      - series: 'rdexfer_healthy{job="rdexfer-agent", instance="a"}'
        values: 1x4 0x14 1x10
      - series: 'rdexfer_healthy{job="rdexfer-agent", instance="b"}'
        values: 1x30
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferHung}
      - {eval_time: 7m, alertname: RdexferHung}
      - eval_time: 15m
        alertname: RdexferHung
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, instance: a, severity: critical}
            exp_annotations:
              summary: a answers, but its work is hung
              runbook: docs/runbook.md#rdexferhung
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferHung}

  - name: up is 0 on one node of two
    interval: 1m
    input_series:
      - series: 'up{job="rdexfer-agent", instance="a"}'
        values: 1x4 0x14 1x10
      - series: 'up{job="rdexfer-agent", instance="b"}'
        values: 1x30
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDown}
      - {eval_time: 7m, alertname: RdexferDown}
      - eval_time: 15m
        alertname: RdexferDown
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, instance: a, severity: critical}
            exp_annotations:
              summary: a does not answer
              description: 'On that host, run `systemctl status` for the rdexfer unit and read its journal. After exit status 2, correct the configuration until `rdexfer check` passes, and start the unit. If it is running, compare [metrics] with the scrape target.'
              runbook: docs/runbook.md#rdexferdown
              runbook_url: http://b/docs/runbook.md#rdexferdown
      - {eval_time: 25m, alertname: RdexferDown}

  - name: one side drops out of the scrape config
    interval: 1m
    input_series:
      - series: 'up{job="rdexfer-agent", instance="a"}'
        values: 1x4 _x25 1x10
      - series: 'up{job="rdexfer-registry", instance="a"}'
        values: 1x40
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferAbsent}
      - eval_time: 25m
        alertname: RdexferAbsent
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, severity: critical}
            exp_annotations:
              summary: Prometheus has no target for rdexfer-agent
              description: 'Restore the scrape job from the scrape.yml that comes with rdexfer. If you removed the job on purpose, this alert ends after a day.'
              runbook: docs/runbook.md#rdexferabsent
              runbook_url: http://a/docs/runbook.md#rdexferabsent
      - {eval_time: 35m, alertname: RdexferAbsent}

  - name: nothing is scraped at first
    interval: 1m
    input_series:
      - series: 'up{job="rdexfer-agent", instance="a"}'
        values: _x20 1x10
    alert_rule_test:
      - eval_time: 10m
        alertname: RdexferAbsent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Prometheus has no target for rdexfer
              description: 'Restore the scrape job from the scrape.yml that comes with rdexfer. If you removed the job on purpose, this alert ends after a day.'
              runbook: docs/runbook.md#rdexferabsent
              runbook_url: ''
      - {eval_time: 25m, alertname: RdexferAbsent}

  - name: an incident of kind undecryptable opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="undecryptable", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="undecryptable", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferUploadUndecryptable}
      - eval_time: 8m
        alertname: RdexferUploadUndecryptable
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: undecryptable, severity: critical}
            exp_annotations:
              summary: An upload for example is encrypted to a key that the agent does not have
              runbook: docs/runbook.md#rdexferuploadundecryptable
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferUploadUndecryptable}

  - name: an incident of kind clock opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="clock", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="clock", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferClockDisagrees}
      - eval_time: 8m
        alertname: RdexferClockDisagrees
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: clock, severity: warning}
            exp_annotations:
              summary: An upload for example waits because the clocks disagree
              runbook: docs/runbook.md#rdexferclockdisagrees
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferClockDisagrees}

  - name: an incident of kind store opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="store", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="store", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferStoreMissing}
      - eval_time: 8m
        alertname: RdexferStoreMissing
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, kind: store, severity: critical}
            exp_annotations:
              summary: A store of the archive is missing, or is not the one that the ledger knows
              runbook: docs/runbook.md#rdexferstoremissing
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferStoreMissing}

  - name: an incident of kind ledger opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="ledger", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="ledger", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferLedgerBehind}
      - eval_time: 8m
        alertname: RdexferLedgerBehind
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: ledger, severity: critical}
            exp_annotations:
              summary: The ledger was behind the archive for example
              runbook: docs/runbook.md#rdexferledgerbehind
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferLedgerBehind}

  - name: an incident of kind drill opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="drill", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", tld="example", kind="drill", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDrillFailed}
      - eval_time: 8m
        alertname: RdexferDrillFailed
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, kind: drill, severity: critical}
            exp_annotations:
              summary: A restore drill failed for example
              runbook: docs/runbook.md#rdexferdrillfailed
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferDrillFailed}

  - name: an incident of kind node opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="node", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="node", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferNodeStuck}
      - eval_time: 8m
        alertname: RdexferNodeStuck
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, kind: node, severity: critical}
            exp_annotations:
              summary: A node has stopped working while it held a lock
              runbook: docs/runbook.md#rdexfernodestuck
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferNodeStuck}

  - name: an incident of kind reload opens and closes
    interval: 1m
    input_series:
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="reload", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_incidents{job="rdexfer-agent", kind="reload", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferReloadFailed}
      - eval_time: 8m
        alertname: RdexferReloadFailed
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, kind: reload, severity: warning}
            exp_annotations:
              summary: A reload was refused, so the old configuration is in force
              runbook: docs/runbook.md#rdexferreloadfailed
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferReloadFailed}

  - name: a good deposit is dated in the future, and is dismissed
    interval: 1m
    input_series:
      - series: 'rdexfer_problems{job="rdexfer-agent", tld="example", alert="RdexferDepositInFuture", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_problems{job="rdexfer-agent", tld="example", alert="RdexferDepositInFuture", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDepositInFuture}
      - eval_time: 8m
        alertname: RdexferDepositInFuture
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: A good deposit of example is dated in the future
              runbook: docs/runbook.md#rdexferdepositinfuture
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferDepositInFuture}

  - name: a deposit stands on earlier rules until a FULL comes
    interval: 1m
    input_series:
      - series: 'rdexfer_problems{job="rdexfer-agent", tld="example", alert="RdexferAcceptedUnderEarlierRules", instance="a"}'
        values: 0x4 1x9 0x10
      - series: 'rdexfer_problems{job="rdexfer-agent", tld="example", alert="RdexferAcceptedUnderEarlierRules", instance="b"}'
        values: 0x4 1x9 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferAcceptedUnderEarlierRules}
      - eval_time: 8m
        alertname: RdexferAcceptedUnderEarlierRules
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: The newest chain of example has a deposit that would not be accepted today
              runbook: docs/runbook.md#rdexferacceptedunderearlierrules
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferAcceptedUnderEarlierRules}

  - name: a drill is due at 5 min, and succeeds at 15 min
    interval: 1m
    input_series:
      - series: 'rdexfer_drill_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="a"}'
        values: 300x14 2600000x10
      - series: 'rdexfer_drill_deadline_timestamp_seconds{job="rdexfer-agent", tld="example", instance="b"}'
        values: 300x14 2600000x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RdexferDrillOverdue}
      - eval_time: 8m
        alertname: RdexferDrillOverdue
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, tld: example, severity: warning}
            exp_annotations:
              summary: No restore drill of example has succeeded in time
              runbook: docs/runbook.md#rdexferdrilloverdue
              runbook_url: ''
      - {eval_time: 20m, alertname: RdexferDrillOverdue}

  - name: the stores go unchecked, and are checked again
    interval: 1m
    input_series:
      - series: 'rdexfer_problems{job="rdexfer-agent", alert="RdexferStoresUnchecked", instance="a"}'
        values: 1x24 0x10
      - series: 'rdexfer_problems{job="rdexfer-agent", alert="RdexferStoresUnchecked", instance="b"}'
        values: 1x24 0x10
    alert_rule_test:
      - {eval_time: 10m, alertname: RdexferStoresUnchecked}
      - eval_time: 20m
        alertname: RdexferStoresUnchecked
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, severity: warning}
            exp_annotations:
              summary: No daemon has looked at the stores for two hours
              runbook: docs/runbook.md#rdexferstoresunchecked
              runbook_url: ''
      - {eval_time: 30m, alertname: RdexferStoresUnchecked}

  - name: an alert without an instance links to a daemon that is up, from its first evaluation
    interval: 1m
    input_series:
      - {series: 'up{job="rdexfer-agent", instance="a:9452"}', values: 0x5}
      - {series: 'up{job="rdexfer-agent", instance="[::1]:9452"}', values: 1x5}
      - {series: 'up{job="node", instance="c:9100"}', values: 1x5}
      - {series: 'rdexfer_incidents{job="rdexfer-agent", instance="[::1]:9452", kind="node"}', values: 1x5}
    alert_rule_test:
      - eval_time: 0m
        alertname: RdexferNodeStuck
        exp_alerts:
          - exp_labels: {job: rdexfer-agent, kind: node, severity: critical}
            exp_annotations:
              summary: A node has stopped working while it held a lock
              runbook: docs/runbook.md#rdexfernodestuck
              runbook_url: http://[::1]:9452/docs/runbook.md#rdexfernodestuck
