# Scrape each side under a job whose name starts with "rdexfer", as scrape.yml does.
# Nodes that share a ledger export the same figures, so rules about the ledger drop "instance".
# Each "runbook" is an entry of docs/runbook.md.
groups:
  - name: rdexfer-deposits
    rules:
      - alert: RdexferDeadlineNear
        expr: max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no good deposit, and under six hours to its deadline'
          runbook: docs/runbook.md#rdexferdeadlinenear

      - alert: RdexferFullDeadlineNear
        expr: >-
          (max without (instance) (rdexfer_full_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600)
          unless (max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no good FULL, and under six hours to its deadline'
          runbook: docs/runbook.md#rdexferfulldeadlinenear

      - alert: RdexferDepositMissed
        expr: max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has missed a deposit'
          runbook: docs/runbook.md#rdexferdepositmissed

      - alert: RdexferFullMissed
        expr: max without (instance) (rdexfer_full_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has missed a FULL'
          runbook: docs/runbook.md#rdexferfullmissed

      - alert: RdexferReleaseNear
        expr: max without (instance) (rdexfer_release_warning) > 1
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }} nears the conditions for a release of its deposits'
          runbook: docs/runbook.md#rdexferreleasenear

      - alert: RdexferDomainsFell
        expr: max without (instance) (rdexfer_domain_shortfall) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }} has far fewer domains than in an earlier deposit'
          runbook: docs/runbook.md#rdexferdomainsfell

      - alert: RdexferThinFileMissed
        expr: max without (instance) (rdexfer_thin_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }} to {{ $labels.destination }} has missed its weekly thin file'
          runbook: docs/runbook.md#rdexferthinfilemissed

      - alert: RdexferExportInvalid
        expr: max without (instance) (rdexfer_faulty_deposits{state="invalid"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An export of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} failed verification and is held back'
          runbook: docs/runbook.md#rdexferexportinvalid

      - alert: RdexferDepositRejected
        expr: max without (instance) (rdexfer_faulty_deposits{state="rejected"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A deposit of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} is rejected'
          runbook: docs/runbook.md#rdexferdepositrejected

      - alert: RdexferChainGap
        expr: max without (instance) (rdexfer_faulty_deposits{state="held"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'A deposit of {{ $labels.tld }} waits for its base'
          runbook: docs/runbook.md#rdexferchaingap

      - alert: RdexferReceiptOverdue
        expr: max without (instance) (rdexfer_receipt_deadline_timestamp_seconds) < time()
        labels: {severity: warning}
        annotations:
          summary: 'A deposit of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no verdict yet'
          runbook: docs/runbook.md#rdexferreceiptoverdue

  - name: rdexfer-incidents
    rules:
      - alert: RdexferExportUnusable
        expr: max without (instance) (rdexfer_incidents{kind="export"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A file in the export folder cannot become a deposit'
          runbook: docs/runbook.md#rdexferexportunusable

      - alert: RdexferUploadFailing
        expr: max without (instance) (rdexfer_incidents{kind="upload"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: 'Uploads keep failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferuploadfailing

      - alert: RdexferUploadIncomplete
        expr: max without (instance) (rdexfer_incidents{kind="incomplete"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} lacks a piece or a signature'
          runbook: docs/runbook.md#rdexferuploadincomplete

      - alert: RdexferUploadRefused
        expr: max without (instance) (rdexfer_incidents{kind="refused"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} is unauthenticated, misnamed or not permitted'
          runbook: docs/runbook.md#rdexferuploadrefused

      - alert: RdexferUploadConflict
        expr: max without (instance) (rdexfer_incidents{kind="conflict"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} has other contents under a revision that is taken'
          runbook: docs/runbook.md#rdexferuploadconflict

      - alert: RdexferIcannFailing
        expr: max without (instance) (rdexfer_incidents{kind="icann"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'Reporting to ICANN keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexfericannfailing

      - alert: RdexferMailFailing
        expr: max without (instance) (rdexfer_incidents{kind="mail"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'Mail to a depositor keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexfermailfailing

      - alert: RdexferScrubFailed
        expr: max without (instance) (rdexfer_incidents{kind="scrub"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An archived deposit{{ with $labels.tld }} for {{ . }}{{ end }} is damaged or cannot be opened'
          runbook: docs/runbook.md#rdexferscrubfailed

      - alert: RdexferWorkFailing
        expr: max without (instance) (rdexfer_incidents{kind=~"scan|process|receipt|upkeep"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.kind }} step keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferworkfailing

      - alert: RdexferUploadUndecryptable
        expr: max without (instance) (rdexfer_incidents{kind="undecryptable"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} is encrypted to a key that the agent does not have'
          runbook: docs/runbook.md#rdexferuploadundecryptable

      - alert: RdexferClockDisagrees
        expr: max without (instance) (rdexfer_incidents{kind="clock"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} waits because the clocks disagree'
          runbook: docs/runbook.md#rdexferclockdisagrees

      - alert: RdexferStoreMissing
        expr: max without (instance) (rdexfer_incidents{kind="store"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A store of the archive is missing, or is not the one that the ledger knows'
          runbook: docs/runbook.md#rdexferstoremissing

      - alert: RdexferLedgerBehind
        expr: max without (instance) (rdexfer_incidents{kind="ledger"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'The ledger was behind the archive{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferledgerbehind

      - alert: RdexferDrillFailed
        expr: max without (instance) (rdexfer_incidents{kind="drill"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A restore drill failed{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferdrillfailed

      - alert: RdexferNodeStuck
        expr: max without (instance) (rdexfer_incidents{kind="node"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A node has stopped working while it held a lock'
          runbook: docs/runbook.md#rdexfernodestuck

      - alert: RdexferReloadFailed
        expr: max without (instance) (rdexfer_incidents{kind="reload"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A reload was refused, so the old configuration is in force'
          runbook: docs/runbook.md#rdexferreloadfailed

  - name: rdexfer-archive
    rules:
      - alert: RdexferDepositInFuture
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferDepositInFuture"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A good deposit of {{ $labels.tld }} is dated in the future'
          runbook: docs/runbook.md#rdexferdepositinfuture

      - alert: RdexferAcceptedUnderEarlierRules
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferAcceptedUnderEarlierRules"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The newest chain of {{ $labels.tld }} has a deposit that would not be accepted today'
          runbook: docs/runbook.md#rdexferacceptedunderearlierrules

      - alert: RdexferDrillOverdue
        expr: max without (instance) (rdexfer_drill_deadline_timestamp_seconds) < time()
        labels: {severity: warning}
        annotations:
          summary: 'No restore drill of {{ $labels.tld }} has succeeded in time'
          runbook: docs/runbook.md#rdexferdrilloverdue

      - alert: RdexferStoresUnchecked
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferStoresUnchecked"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'No daemon has looked at the stores for two hours'
          runbook: docs/runbook.md#rdexferstoresunchecked

  - name: rdexfer-nodes
    rules:
      - alert: RdexferKeyExpiring
        expr: min without (instance) (rdexfer_key_expiry_timestamp_seconds) - time() > 0 < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.use }} key of {{ $labels.owner }} expires within 30 days'
          runbook: docs/runbook.md#rdexferkeyexpiring

      - alert: RdexferKeyUnusable
        expr: min without (instance) (rdexfer_key_expiry_timestamp_seconds) <= time()
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.use }} key of {{ $labels.owner }} is expired, revoked or absent'
          runbook: docs/runbook.md#rdexferkeyunusable

      - alert: RdexferDiskLow
        expr: rdexfer_disk_free_bytes / rdexfer_disk_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'Under 10% is free for {{ $labels.path }} on {{ $labels.instance }}'
          runbook: docs/runbook.md#rdexferdisklow

      - alert: RdexferLedgerUnreachable
        expr: rdexfer_ledger_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot read its ledger'
          runbook: docs/runbook.md#rdexferledgerunreachable

      - alert: RdexferHung
        expr: rdexfer_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} answers, but its work is hung'
          runbook: docs/runbook.md#rdexferhung

      - alert: RdexferDown
        expr: up{job=~"rdexfer.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} does not answer'
          runbook: docs/runbook.md#rdexferdown

      - alert: RdexferAbsent
        expr: >-
          group by (job) (last_over_time(up{job=~"rdexfer.*"}[1d]) unless on (job) up)
          or absent(last_over_time(up{job=~"rdexfer.*"}[1d]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'Prometheus has no target for {{ or $labels.job "rdexfer" }}'
          runbook: docs/runbook.md#rdexferabsent
